"""Ray's own autoscaler, on loopback, with the groups of `infra/kuberay/cluster.yaml`."""

import json
import secrets
import socket
import sys
import tempfile
import time
from pathlib import Path

import pytest
import yaml

from tests.processes import BIN, DEAD_ADDRESS, background, environment, wait_for

ROOT = Path(__file__).parents[2]
HEAD_ID = "f" * 51 + "00000"  # what the provider expects
DRIVER = """
import logging, os, sys, time
from switchray.cluster import capacity
from switchray.cluster.connection import ray_workers
from switchray.spec.experiment import Resources

logging.basicConfig()
capacity.WAIT_FOR_NODES = 6
with ray_workers(sys.argv[1], Resources()) as workers:
    while not workers.idle_device():
        workers.wait(backlog=100)
    for _ in range(12):  # asking for more workers than the CPU group holds
        workers.wait(backlog=100)
"""


def autoscaler_config(address):
    spec = yaml.safe_load((ROOT / "infra/kuberay/cluster.yaml").read_text())["spec"]
    types = {"ray.head.default": {"resources": {}, "node_config": {}, "max_workers": 0}}
    for group in spec["workerGroupSpecs"]:
        resources = {"CPU": 1, "GPU": int(group["groupName"] == "gpu"), "TPU": 0}
        types[group["groupName"]] = {
            "resources": resources | {"object_store_memory": 10**8},
            "labels": group.get("labels", {}),
            "node_config": {},
            "max_workers": 1,
        }
    provider = {"type": "external", "module": "tests.cluster.slow_provider.SlowProvider"}
    provider |= {"gcs_address": address, "use_node_id_as_ip": True, "launch_multiple": True}
    provider |= {"disable_node_updaters": True, "disable_launch_config_check": True}
    return {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 5,
        "provider": provider,
        "auth": {},
        "available_node_types": types,
        "head_node_type": "ray.head.default",
        **{
            key: [] for key in ("cluster_synced_files", "initialization_commands", "setup_commands")
        },
        **{
            f"{node}_{step}_commands": []
            for node in ("head", "worker")
            for step in ("setup", "start_ray")
        },
        "file_mounts": {},
    }


@pytest.mark.slow
def test_a_run_waits_for_a_node_on_its_way_and_rents_no_gpu(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"127.0.0.1:{port}"
    (tmp_path / "config.json").write_text(json.dumps(autoscaler_config(address)))
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # no asking which cloud this is
    env = environment(
        HOME=str(tmp_path),
        PYTHONPATH=str(ROOT),
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL=f"http://{DEAD_ADDRESS}",
        RAY_enable_worker_prestart="0",
    )
    scaling = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    scaling |= {"RAY_enable_autoscaler_v2": "1", "RAY_CLOUD_INSTANCE_ID": HEAD_ID}
    scaling |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD_ID}
    head = [BIN / "ray", "start", "--head", "--block", "--port", port, "--num-cpus", 0]
    head += ["--num-gpus", 0, "--resources", '{"TPU": 0}', "--object-store-memory", 10**8]
    head += ["--include-dashboard=false", "--autoscaling-config", "config.json", "--temp-dir"]
    head_log, log = tmp_path / "head.log", tmp_path / "driver.log"
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as short,  # for the sake of Ray's sockets
        background([*head, short], tmp_path, head_log, env | scaling) as ray,
    ):
        wait_for(lambda: "Ray runtime started" in head_log.read_text() or ray.poll() is not None)
        with background([sys.executable, "-c", DRIVER, address], tmp_path, log, env) as driver:
            wait_for(lambda: (tmp_path / "asked-cpu").exists() or driver.poll() is not None)
            time.sleep(7)
            (tmp_path / "delivered").touch()
            assert driver.wait() == 0, log.read_text()
    assert "Waiting up to 900 s" in log.read_text()
    assert not (tmp_path / "asked-gpu").exists()
