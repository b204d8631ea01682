"""The cores and the device that a worker computes on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from switchray.errors import InputError


@dataclass(frozen=True)
class Device:
    """A kind of device, under JAX's name for it."""

    platform: str = "cpu"
    memory: int | None = None  # bytes that one worker may use, where the device says


class DeviceFault(RuntimeError):
    """This process can no longer use its GPU. A new process can."""


def usable_cores() -> int:
    """The cores that this process may run on, as `taskset` or Slurm has restricted them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_device(gpus: float) -> Device:
    """The CPU, unless GPUs are asked for. Asking for one and getting none is an error."""
    import jax

    try:
        device = jax.devices(None if gpus else "cpu")[0]
    except RuntimeError as error:
        raise InputError(f"JAX cannot start: {error}") from None
    if gpus and device.platform == "cpu":
        raise InputError(
            f"resources.gpus is {gpus:g}, but JAX finds no GPU on the worker. Install switchray "
            "there with its `gpu` extra and check `nvidia-smi`, or set `resources.gpus=0`."
        )
    return Device(device.platform, (device.memory_stats() or {}).get("bytes_limit"))


@contextmanager
def computing_on(device: Device) -> Iterator[None]:
    """Make this JAX's default device for the block, and then check that it still works.

    Most CUDA errors make every later call in their process fail, whatever its dataset. So the
    block's results count only if the device has survived it.
    """
    import jax

    # JAX's own context manager would not reach the threads of a device batch.
    before = jax.config.values["jax_default_device"]
    if device.platform != (getattr(before, "platform", before) or jax.default_backend()):
        jax.config.update("jax_default_device", jax.devices(device.platform)[0])
    try:
        yield
        if device.platform != "cpu":
            _require_working_device()
    finally:
        jax.config.update("jax_default_device", before)


def _require_working_device() -> None:
    import jax

    try:
        float(jax.numpy.zeros(()) + 1)
    except RuntimeError as error:
        raise DeviceFault(f"the GPU has stopped working ({str(error).strip()[:200]})") from None
