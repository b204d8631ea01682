"""How many workers a cluster has room for, and whether more nodes are on their way."""

import json
from math import floor
from typing import Any

import ray
from ray.experimental import internal_kv

from switchray.spec.experiment import Resources

WAIT_FOR_NODES = 20.0  # an autoscaler looks at the demand every 5 s, and so has begun by then
WAIT_FOR_AUTOSCALER = 900.0  # a cloud's new machine takes minutes to boot and pull the image
# Ray's autoscaler only prefers other nodes for CPU work, and rents GPUs once those run out.
RESERVED, FOR_GPU_WORK = "switchray-reserved", "gpu"  # a node's label, and its value


def most_workers(resources: Resources) -> int:
    """A worker cannot span nodes, so each node is counted alone."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    if not resources.gpus:
        nodes = [node for node in nodes if node["Labels"].get(RESERVED) != FOR_GPU_WORK]
    return sum(_workers_within(node["Resources"], resources) for node in nodes)


def placement(resources: Resources) -> dict[str, Any]:
    """Ray's options for an actor: what it reserves, and which nodes it may run on."""
    options = {"num_cpus": resources.cpus, "num_gpus": resources.gpus}
    if resources.gpus:
        return options
    return options | {"label_selector": {RESERVED: f"!{FOR_GPU_WORK}"}}


def is_growing() -> bool:
    """Whether an autoscaler has asked for nodes that have yet to join. Ray has no public call."""
    try:
        from ray.autoscaler.v2.sdk import get_cluster_status

        if first_version := internal_kv._internal_kv_get("__autoscaling_status"):
            report = json.loads(first_version).get("autoscaler_report") or {}
            return bool(report.get("pending_launches") or report.get("pending_nodes"))
        status = get_cluster_status(ray.get_runtime_context().gcs_address)
        return bool(status.pending_launches or status.pending_nodes)
    except (ImportError, AttributeError, ray.exceptions.RayError):
        return True  # waiting in vain costs less than giving up a run that could have begun


def _workers_within(node: dict[str, float], resources: Resources) -> int:
    by_cpus = floor(node.get("CPU", 0) / resources.cpus)
    gpus = node.get("GPU", 0)
    if not resources.gpus:
        return by_cpus
    if resources.gpus >= 1:
        return min(by_cpus, floor(gpus / resources.gpus))
    return min(by_cpus, floor(gpus) * floor(1 / resources.gpus + 1e-9))  # nor can it span cards
