"""Nodes for Ray's autoscaler, on this machine, that take as long to come as a test wants."""

import time
from pathlib import Path

from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider


class SlowProvider(FakeMultiNodeProvider):
    def create_node_with_resources_and_labels(self, node_config, tags, *rest):
        Path(f"asked-{tags['ray-user-node-type']}").touch()
        while not Path("delivered").exists():
            time.sleep(0.1)
        super().create_node_with_resources_and_labels(node_config, tags, *rest)
