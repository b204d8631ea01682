"""Environment variables: those that Ray and the actors need, and getting them there unchanged."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from switchray.spec.experiment import Resources

GPU_SHARE = 0.85  # of a worker's part of a card; the rest is for CUDA's own context
QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
EMBEDDED = {
    # The one setting that keeps every listener on loopback, on Linux too.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Workers started ahead would lack the actors' environment, and so never be used.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    # At Ray's default of 15, any other busy process would all but stop the fits.
    "RAY_worker_niceness": "0",
    # On one machine, a process that is slow to answer is busy, not cut off.
    "RAY_worker_register_timeout_seconds": "600",
    "RAY_health_check_failure_threshold": "100",
}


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


def escaped_for_ray(environment: Mapping[str, str]) -> dict[str, str]:
    """The values to put in a runtime environment, so that these arrive.

    Ray expands `$NAME` and `${NAME}`, and has no escape. But it then deletes each reference to
    a variable that is not set, so one of those after a `$` keeps it apart from what follows.
    """
    return {name: text.replace("$", "$${SWITCHRAY_UNSET}") for name, text in environment.items()}


@contextmanager
def changed_environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Set these variables of this process for the length of the block."""
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
