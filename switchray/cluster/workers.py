"""What a run needs of its workers, and the simplest kind: this process alone."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from switchray.errors import InputError

Task = Callable[[], Any]


@dataclass(frozen=True)
class Device:
    platform: str = "cpu"
    memory: int | None = None  # bytes that one worker may use, where the device says


@dataclass(frozen=True)
class Outcome:
    """A task's value, or how it was `lost`."""

    task: Task
    seconds: float
    value: Any = None
    lost: str | None = None
    timed_out: bool = False


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many are working or ready to."""

    def idle_device(self) -> Device | None:
        """The device of the worker that would take the next task, if one is free."""

    def submit(self, task: Task, time_limit: float) -> None:
        """Hand a task to the free worker."""

    def wait(self, backlog: int) -> list[Outcome]:
        """Whatever ends within a moment. `backlog` is how many more workers could be kept busy."""


class ThisProcess:
    """Runs each task right here. Nothing is protected from a task that crashes or hangs."""

    count = 1

    def __init__(self, gpus: float = 0) -> None:
        self._device = find_device(gpus)
        self._task: Task | None = None

    def idle_device(self) -> Device | None:
        return self._device if self._task is None else None

    def submit(self, task: Task, time_limit: float) -> None:
        self._task = task

    def wait(self, backlog: int) -> list[Outcome]:
        task, self._task = self._task, None
        if task is None:
            return []
        started = monotonic()
        value = task()
        return [Outcome(task, monotonic() - started, value)]


def find_device(gpus: float) -> Device:
    """The device that JAX computes on. Asking for a GPU and getting none is an error."""
    import jax

    try:
        device = jax.devices()[0]
    except RuntimeError as error:
        raise InputError(f"JAX cannot start: {error}") from None
    if gpus and device.platform == "cpu":
        raise InputError(
            f"resources.gpus is {gpus:g}, but JAX finds no GPU on the worker. Install switchray "
            "there with its `gpu` extra and check `nvidia-smi`, or set `resources.gpus=0`."
        )
    return Device(device.platform, (device.memory_stats() or {}).get("bytes_limit"))
