"""How many workers a cluster has room for, now or once it has grown."""

from math import floor

import ray

from switchray.spec.experiment import Resources

WAIT_FOR_AUTOSCALER = 900.0
WAIT_FOR_NODES = 20.0


def most_workers(resources: Resources) -> int:
    """A worker cannot span nodes, so each node is counted alone."""
    return sum(
        _workers_within(node["Resources"], resources) for node in ray.nodes() if node["Alive"]
    )


def patience(resources: Resources) -> float:
    """Seconds to wait for a node that can hold a worker."""
    if resources.wait is not None:
        return resources.wait
    return WAIT_FOR_AUTOSCALER if _autoscaler_has_room(resources) else WAIT_FOR_NODES


def _autoscaler_has_room(resources: Resources) -> bool:
    try:
        config = ray._private.state.state.get_cluster_config()
        groups = config.node_group_configs if config else []
    except (AttributeError, ray.exceptions.RayError):  # Ray has no public call for this
        return False
    return any(
        group.max_count and _workers_within(dict(group.resources), resources) for group in groups
    )


def _workers_within(node: dict[str, float], resources: Resources) -> int:
    by_cpus = floor(node.get("CPU", 0) / resources.cpus)
    gpus = node.get("GPU", 0)
    if not resources.gpus:
        return by_cpus
    if resources.gpus >= 1:
        return min(by_cpus, floor(gpus / resources.gpus))
    return min(by_cpus, floor(gpus) * floor(1 / resources.gpus + 1e-9))  # nor can it span cards
