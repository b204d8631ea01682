"""Ray actors as workers: as many as there is room and work for, replaced when they die."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from math import inf
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

import ray
from ray.exceptions import RayError, RayTaskError

from switchray.cluster import capacity
from switchray.cluster.actor import PROGRESS_SECONDS, Actor, take_progress
from switchray.cluster.devices import Device
from switchray.cluster.environment import escaped_for_ray
from switchray.cluster.versions import installed_versions, require_same_versions
from switchray.cluster.workers import Listener, Outcome, Task
from switchray.errors import InputError
from switchray.progress import Progress
from switchray.spec.experiment import Resources

POLL_SECONDS = 0.5  # the longest that a request to stop goes unseen
RECOUNT_SECONDS = 2.0  # between looks at the nodes and at progress, which are calls to the head
QUEUE_SECONDS = 60.0  # longer than an actor's start, so that the cluster must be busy
FOLLOWED_TASKS = 8  # whose progress is fetched: the oldest, and as many as a terminal shows
FAILED_STARTS = 4  # rounds of them in a row, with no worker alive, end the run

log = logging.getLogger(__name__)
_RemoteActor = ray.remote(Actor)


@dataclass(eq=False)
class _Worker:
    actor: Any
    versions: ray.ObjectRef
    call: ray.ObjectRef | None  # first for its device, then for each task; None when idle
    device: Device | None = None  # None until it has started
    task: Task | None = None
    since: float = 0.0
    time_limit: float = inf
    listener: Listener | None = None
    progress_key: str = field(default_factory=lambda: uuid4().hex)


class ActorPool:
    """`Workers` on a Ray cluster.

    Ray's own retries stay off: they would repeat a whole batch that holds one fatal dataset.
    """

    def __init__(self, resources: Resources, environment: dict[str, str], can_grow: bool) -> None:
        self._resources = resources
        self._environment = escaped_for_ray(environment)
        self._can_grow = can_grow
        self._workers: list[_Worker] = []
        self._room, self._counted_at = 0, -inf
        self._no_room_since: float | None = None
        self._patience = 0.0
        self._mention_queue_at = monotonic() + QUEUE_SECONDS if can_grow else inf
        self._failed_starts = 0

    def __enter__(self) -> ActorPool:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in list(self._workers):
            self._remove(worker)

    @property
    def count(self) -> int:
        """How many are working or ready to."""
        return max(1, min(len(self._workers), self._room))

    def idle_device(self) -> Device | None:
        """The device of the worker that would take the next task, if one is free."""
        return next((worker.device for worker in self._idle()), None)

    def submit(self, task: Task, time_limit: float, listener: Listener) -> None:
        """Hand a task to the free worker, which is killed if it exceeds the limit."""
        worker = self._idle()[0]
        worker.call = worker.actor.run.remote(task, worker.device, worker.progress_key)
        worker.task, worker.listener = task, listener
        worker.since, worker.time_limit = monotonic(), time_limit

    def wait(self, backlog: int) -> list[Outcome]:
        """Add or release actors to suit the backlog, and return whatever ends within a moment."""
        if monotonic() - self._counted_at > RECOUNT_SECONDS:
            self._room, self._counted_at = capacity.most_workers(self._resources), monotonic()
            self._require_room()
            self._pass_on_progress()
        self._resize(backlog)
        calls = {worker.call: worker for worker in self._workers if worker.call is not None}
        if not calls:
            sleep(POLL_SECONDS)
            return []
        ray.wait(list(calls), timeout=POLL_SECONDS)
        ended, running = ray.wait(list(calls), num_returns=len(calls), timeout=0)
        outcomes = [self._collect(calls[call]) for call in ended]
        outcomes += [self._stop_if_hung(calls[call]) for call in running]
        return [outcome for outcome in outcomes if outcome is not None]

    def _idle(self) -> list[_Worker]:
        return [worker for worker in self._workers if worker.call is None]

    def _pass_on_progress(self) -> None:
        busy = [worker for worker in self._workers if worker.task is not None]
        for worker in sorted(busy, key=lambda worker: worker.since)[:FOLLOWED_TASKS]:
            if (progress := _new_progress(worker)) and worker.listener:
                worker.listener(progress)

    def _collect(self, worker: _Worker) -> Outcome | None:
        call, task = worker.call, worker.task
        assert call is not None
        worker.call = worker.task = None
        if task is None:
            self._admit(worker, call)
            return None
        _new_progress(worker)  # or the next task would seem to have come this far
        try:
            value, seconds = ray.get(call)
        except RayError as error:
            _raise_if_bad_input(error)
            self._remove(worker)
            return Outcome(task, monotonic() - worker.since, lost=_cause(error))
        return Outcome(task, seconds, value)

    def _admit(self, worker: _Worker, device: ray.ObjectRef) -> None:
        try:
            require_same_versions(installed_versions(), ray.get(worker.versions), "A worker")
            worker.device, self._failed_starts = ray.get(device), 0
        except RayError as error:
            _raise_if_bad_input(error)
            self._remove(worker)
            self._failed_starts += 1
            if self._failed_starts >= FAILED_STARTS * max(self._room, 1) and not self._started():
                raise InputError(
                    f"No worker could start: {_last_line(error)}\nCheck that switchray's "
                    "libraries are installed on every node, and that the nodes have free memory."
                ) from None

    def _stop_if_hung(self, worker: _Worker) -> Outcome | None:
        seconds, limit = monotonic() - worker.since, worker.time_limit
        if worker.task is None or seconds < limit:
            return None
        self._remove(worker)
        return Outcome(worker.task, seconds, lost=f"no answer within {limit:.0f} s", timed_out=True)

    def _started(self) -> int:
        return sum(worker.device is not None for worker in self._workers)

    def _resize(self, backlog: int) -> None:
        # Actors that find no room are the demand on which Ray's autoscaler adds nodes.
        ceiling = max(2 * self._room, 1) if self._can_grow else self._room
        if self._resources.workers != "auto":
            ceiling = min(ceiling, self._resources.workers)
        spare = [worker for worker in self._workers if worker.task is None]
        wanted = min(ceiling, len(self._workers) - len(spare) + backlog)
        for _ in range(wanted - len(self._workers)):
            self._add()
        if not backlog:  # let the cluster shrink while the last batches end
            for worker in spare:
                self._remove(worker)

    def _require_room(self) -> None:
        """End a run that no node can hold, once the cluster has had its time to grow.

        Nodes that are merely busy are a queue, and the run waits its turn.
        """
        if self._room:
            self._no_room_since = None
            if monotonic() > self._mention_queue_at and not self._started():
                log.info("No worker has started yet; the run waits for its turn on the cluster.")
            if monotonic() > self._mention_queue_at or self._started():
                self._mention_queue_at = inf
            return
        needs = f"{self._resources.cpus} CPU(s) and {self._resources.gpus:g} GPU(s)"
        if self._no_room_since is None:
            self._no_room_since, self._patience = monotonic(), 0.0
        if (seconds := self._seconds_to_wait()) > self._patience:
            self._patience = seconds
            log.warning("Waiting up to %g s for a node with %s.", seconds, needs)
        if monotonic() - self._no_room_since >= self._patience:
            total = ray.cluster_resources()
            raise InputError(
                f"Each worker needs {needs}, and no node has room for one: there are "
                f"{total.get('CPU', 0):g} CPU(s) and {total.get('GPU', 0):g} GPU(s) in all. Lower "
                "`resources.cpus` or `resources.gpus`, or raise `resources.wait` if nodes are "
                "on their way."
            )

    def _seconds_to_wait(self) -> float:
        if not self._can_grow:
            return 0.0
        if self._resources.wait is not None:
            return self._resources.wait
        return capacity.WAIT_FOR_AUTOSCALER if capacity.is_growing() else capacity.WAIT_FOR_NODES

    def _add(self) -> None:
        actor: Any = _RemoteActor.options(
            **capacity.placement(self._resources), runtime_env={"env_vars": self._environment}
        ).remote()
        self._workers.append(
            _Worker(actor, actor.versions.remote(), actor.device.remote(self._resources.gpus))
        )

    def _remove(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        ray.kill(worker.actor)


def _new_progress(worker: _Worker) -> Progress | None:
    has_written = monotonic() - worker.since > PROGRESS_SECONDS
    return take_progress(worker.progress_key) if has_written else None


def _raise_if_bad_input(error: RayError) -> None:
    if isinstance(error, RayTaskError) and isinstance(error.cause, InputError):
        raise error.cause from None


def _cause(error: RayError) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "its node ran out of memory"
    if isinstance(error, RayTaskError):
        return f"{type(error.cause).__name__}: {error.cause}"
    return "its process or its node died"


def _last_line(error: RayError) -> str:
    return str(error).strip().splitlines()[-1]
