"""What a run needs of its workers, and the simplest kind: this process alone."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from switchray.cluster.devices import Device, DeviceFault, computing_on, find_device
from switchray.errors import InputError
from switchray.progress import Progress, listening

Task = Callable[[], Any]
Listener = Callable[[Progress], None]


@dataclass(frozen=True)
class Outcome:
    """A task's value, or how it was `lost`."""

    task: Task
    seconds: float
    value: Any = None
    lost: str | None = None
    timed_out: bool = False


class Workers(Protocol):
    """Somewhere to run tasks."""

    @property
    def count(self) -> int:
        """How many are working or ready to."""

    def idle_device(self) -> Device | None:
        """The device of the worker that would take the next task, if one is free."""

    def submit(self, task: Task, time_limit: float, listener: Listener) -> None:
        """Hand a task to the free worker. The listener hears of its progress during `wait`."""

    def wait(self, backlog: int) -> list[Outcome]:
        """Whatever ends within a moment. `backlog` is how many more workers could be kept busy."""


class ThisProcess:
    """Runs each task right here. Nothing is protected from a task that crashes or hangs."""

    count = 1

    def __init__(self, gpus: float = 0) -> None:
        self._device = find_device(gpus)
        self._waiting: tuple[Task, Listener] | None = None

    def idle_device(self) -> Device | None:
        """This process's device, unless a task is waiting for it."""
        return self._device if self._waiting is None else None

    def submit(self, task: Task, time_limit: float, listener: Listener) -> None:
        """Keep the task for the next `wait`."""
        self._waiting = task, listener

    def wait(self, backlog: int) -> list[Outcome]:
        """Run the waiting task to its end."""
        if self._waiting is None:
            return []
        (task, listener), self._waiting = self._waiting, None
        try:
            value, seconds = run_task(task, self._device, listener)
        except DeviceFault as fault:
            raise InputError(
                f"In this process {fault}. Finished fits are safe, and a new process resumes the "
                "run; with --workers, each is replaced when this happens."
            ) from None
        return [Outcome(task, seconds, value)]


def run_task(task: Task, device: Device, listener: Listener) -> tuple[Any, float]:
    """The task's value, and the seconds that it took."""
    started = monotonic()
    with computing_on(device), listening(listener):
        value = task()
    return value, monotonic() - started
