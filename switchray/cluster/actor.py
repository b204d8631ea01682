"""The long-lived process behind each worker. What it compiles stays for its later tasks."""

import os
from time import monotonic
from typing import Any

from switchray.cluster.versions import installed_versions
from switchray.cluster.workers import Device, Task, find_device
from switchray.spec.experiment import Resources

GPU_SHARE = 0.85  # of a worker's part of a card; the rest is for CUDA's own context


def actor_environment(resources: Resources) -> dict[str, str]:
    """Settings that have to precede the import of JAX and NumPy."""
    pools = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    environment = dict.fromkeys(pools, str(resources.cpus)) | {"JAX_ENABLE_X64": "1"}
    if not resources.gpus:
        # Ray does not hide the GPUs from an actor that asked for none.
        return environment | {"JAX_PLATFORMS": "cpu"}
    # Ray's fractions of a GPU are bookkeeping only, so each worker keeps to its share itself.
    return environment | {
        "JAX_PLATFORMS": "",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_CLIENT_MEM_FRACTION": f"{GPU_SHARE * min(resources.gpus, 1):.4f}",
    }


class Actor:
    def __init__(self) -> None:
        # JAX refuses this older name beside XLA_CLIENT_MEM_FRACTION.
        os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)

    def versions(self) -> dict[str, str]:
        return installed_versions()

    def device(self, gpus: float) -> Device:
        return find_device(gpus)

    def run(self, task: Task) -> tuple[Any, float]:
        started = monotonic()
        return task(), monotonic() - started
