"""Compiled functions of one dataset, and running many datasets in one device call.

Methods steer from the host, one dataset at a time. `together` runs several of them as threads
and stacks the kernel calls that they make at the same moment, so every method can fill a GPU
without knowing of it.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import switchray.backend.settings  # noqa: F401
from switchray.backend.tuning import compiled

T = TypeVar("T")


class Kernel:
    """A jitted function of arrays that returns NumPy arrays. Keep it, or it compiles again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.alone = compiled(function)
        self.stacked = compiled(jax.vmap(function))

    def __call__(self, *arguments: Any) -> Any:
        """Run it now, or together with the other fits of a batch."""
        if batcher := _BATCHER.get():
            return batcher.call(self, arguments)
        return jax.tree.map(np.asarray, self.alone(*arguments))


def together(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run the tasks side by side, with their kernel calls stacked."""
    if len(tasks) == 1:
        return [tasks[0]()]
    batcher = _CallBatcher(len(tasks))

    def run(task: Callable[[], T]) -> T:
        _BATCHER.set(batcher)
        try:
            return task()
        finally:
            batcher.leave()

    with ThreadPoolExecutor(len(tasks)) as threads:
        try:
            return list(threads.map(run, tasks))
        except BaseException as error:
            batcher.abandon(error)
            raise


class _Call(NamedTuple):
    kernel: Kernel
    arguments: tuple[Any, ...]
    result: Future[Any]


class _CallBatcher:
    """Holds each call until every running task has made one."""

    def __init__(self, size: int) -> None:
        self._size = self._running = size
        self._waiting: list[_Call] = []
        self._lock = threading.Lock()
        self._abandoned: BaseException | None = None

    def call(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        if self._abandoned is not None:
            raise self._abandoned
        call = _Call(kernel, arguments, Future())
        with self._lock:
            self._waiting.append(call)
            self._run_if_complete()
        return call.result.result()

    def leave(self) -> None:
        with self._lock:
            self._running -= 1
            self._run_if_complete()

    def abandon(self, error: BaseException) -> None:
        self._abandoned = error

    def _run_if_complete(self) -> None:
        if len(self._waiting) < self._running:
            return
        alike = defaultdict(list)
        for call in self._waiting:
            leaves, structure = jax.tree.flatten(call.arguments)
            alike[call.kernel, structure, tuple(map(np.shape, leaves))].append(call)
        self._waiting = []
        for calls in alike.values():
            try:
                _run_stacked(calls, self._size)
            except Exception as error:
                for call in calls:
                    call.result.set_exception(error)


def _run_stacked(calls: list[_Call], most: int) -> None:
    # Filled up to a power of four, since each size is compiled anew; but never beyond the batch,
    # which was sized to the memory.
    size = min(4 ** (((len(calls) - 1).bit_length() + 1) // 2), most)
    if size == 1:
        results = [jax.tree.map(np.asarray, calls[0].kernel.alone(*calls[0].arguments))]
    else:
        filled = [calls[min(index, len(calls) - 1)].arguments for index in range(size)]
        arguments = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
        stacked = jax.tree.map(np.asarray, calls[0].kernel.stacked(*arguments))
        results = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(calls))]
    for call, result in zip(calls, results, strict=True):
        call.result.set_result(result)


_BATCHER: ContextVar[_CallBatcher | None] = ContextVar("batcher", default=None)
