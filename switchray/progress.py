"""Progress, the time left and the time budget of the fit under way, for every method.

An algorithm says how far it is, and asks whether it must stop:

    with progress.stage("warm-up", 0.1, 0.4):  # this part of whatever encloses it
        for step in range(steps):
            progress.advance(step / steps)
            if progress.out_of_time():
                break

`Method.fit` opens the `time_budget`, and flags a fit that it cut short. Whoever shows progress
is `listening`. Outside a budget these calls do nothing, and none of them changes a result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import NamedTuple

_REPORT_SECONDS = 0.2  # between updates: often enough for the eye
_LEAST_PROGRESS = 0.02  # from less, the time left would be a wild guess


@dataclass(frozen=True)
class Progress:
    """How far one fit is."""

    stage: str  # such as "2 changes: tempering"
    fraction: float  # 0 to 1; it falls back when work has to be repeated
    seconds_left: float | None  # at the pace so far; None until there is a pace


class Clock:
    """The seconds that a fit has run, less those spent compiling."""

    def __init__(self, max_seconds: float | None) -> None:
        self.max_seconds = max_seconds or inf
        self.ran_out = False  # whether some work was left undone for lack of time
        self._started = monotonic()
        self._pauses: list[tuple[float, float]] = []  # disjoint, in order
        self._paused = 0.0
        self._fraction = 0.0
        self._paced_from = (0.0, 0.0)  # the seconds and the fraction
        self._reported = -inf

    @property
    def seconds(self) -> float:
        """The time that counts against the budget."""
        return monotonic() - self._started - self._paused

    def leave_out(self, start: float, end: float) -> None:
        """Do not count this interval, which has just ended. It may enclose earlier ones."""
        while self._pauses and self._pauses[-1][1] > start:
            inner_start, inner_end = self._pauses.pop()
            self._paused -= inner_end - inner_start
            start = min(start, inner_start)
        self._pauses.append((start, end))
        self._paused += end - start

    def update(self, stage: str, fraction: float) -> Progress | None:
        """Record the fraction done. None if it is too soon for another report."""
        seconds = self.seconds
        if fraction < self._fraction:
            self._paced_from = seconds, fraction
        self._fraction = fraction
        if monotonic() - self._reported < _REPORT_SECONDS:
            return None
        self._reported = monotonic()
        spent, gained = seconds - self._paced_from[0], fraction - self._paced_from[1]
        left = spent * (1 - fraction) / gained if gained >= _LEAST_PROGRESS else inf
        left = max(min(left, self.max_seconds - seconds), 0.0)
        return Progress(stage, fraction, left if left < inf else None)


class _Scope(NamedTuple):
    """The budgets and stages that enclose the running code, the outermost first."""

    clocks: tuple[Clock, ...] = ()
    names: tuple[str, ...] = ()
    start: float = 0.0  # the innermost stage's part of the whole fit
    width: float = 1.0


_SCOPE = ContextVar("progress", default=_Scope())  # noqa: B039  (a tuple, so never changed)
_LISTENERS: list[Callable[[Progress], None]] = []


@contextmanager
def listening(listener: Callable[[Progress], None]) -> Iterator[None]:
    """Call `listener`, a few times a second at most, for each fit in any thread of the process."""
    _LISTENERS.append(listener)
    try:
        yield
    finally:
        _LISTENERS.remove(listener)


@contextmanager
def time_budget(max_seconds: float | None) -> Iterator[Clock]:
    """One budget for all the work inside. An enclosing budget still holds."""
    scope, clock = _SCOPE.get(), Clock(max_seconds)
    with _within(scope._replace(clocks=(*scope.clocks, clock))):
        yield clock


@contextmanager
def stage(name: str, start: float = 0.0, end: float = 1.0) -> Iterator[None]:
    """Work that takes the enclosing stage from the fraction `start` to `end`; it may be unnamed."""
    clocks, names, origin, width = _SCOPE.get()
    with _within(_Scope(clocks, (*names, name), origin + start * width, (end - start) * width)):
        advance(0.0)
        yield


def advance(fraction: float) -> None:
    """Say that this fraction of the innermost stage is done."""
    clocks, names, start, width = _SCOPE.get()
    overall = start + width * min(max(float(fraction), 0.0), 1.0)
    if clocks and (update := clocks[0].update(": ".join(filter(None, names)), overall)):
        for listener in tuple(_LISTENERS):
            listener(update)


def out_of_time() -> bool:
    """Whether the budget is spent. Ask only where a yes leaves work undone: it flags the fit."""
    for clock in _SCOPE.get().clocks:
        clock.ran_out |= clock.seconds > clock.max_seconds
    return was_cut_short()


def was_cut_short() -> bool:
    """Whether `out_of_time` has said yes. Asking this flags nothing."""
    return any(clock.ran_out for clock in _SCOPE.get().clocks)


@contextmanager
def _within(scope: _Scope) -> Iterator[None]:
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)
