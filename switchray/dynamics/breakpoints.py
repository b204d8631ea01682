"""Sorted sequences of the times at which a step must end.

The time loop keeps a count of the times that it has passed in each sequence, and asks for the
next. Counting, and not comparing times, gives each of two equal times a step of its own, and so its
own gradient.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from switchray.dynamics.moments import scalar

# Up to here, all lanes choose among the few candidates, which is much cheaper than a gather.
MAX_SELECTED = 6
_ROUNDING = 4 * jnp.finfo(float).eps


def rounding(*times: Any) -> Array:
    """How far a computed time, such as 3 * 0.1, may lie from the one that was meant."""
    return _ROUNDING * sum((jnp.abs(time) for time in times[1:]), jnp.abs(times[0]))


class Breakpoints(Protocol):
    """Times in rising order, followed by infinity."""

    before_start: Array  # how many of them the series begins after
    is_valid: Any  # whether the parameter values make sense of them

    def time(self, passed: Array, point: Array) -> Array:
        """The next time, if it may come before the grid point with this index."""


class ListedTimes:
    """Times given in any order, sorted, and padded with infinity. Equal ones keep their order."""

    def __init__(self, times: Sequence[Any], start: Array, at_start_counts: bool) -> None:
        """A time on the series' start is still ahead if `at_start_counts`."""
        self.is_valid = ~reduce(jnp.logical_or, map(jnp.isnan, times))
        given = [jnp.where(jnp.isnan(time), jnp.inf, scalar(time)) for time in times]
        behind = (time < start if at_start_counts else time <= start for time in given)
        self.before_start = sum(behind, jnp.zeros((), int))
        self.ranks, self._sorted = (_sort_few if len(times) <= MAX_SELECTED else _sort)(given)

    def time(self, passed: Array, point: Array) -> Array:
        """The next time."""
        if isinstance(self._sorted, list):
            return _selected(passed, range(len(self._sorted)), self._sorted)
        return self._sorted.at[passed].get(mode="promise_in_bounds")


def _sort(times: list[Array]) -> tuple[list[Array], Any]:
    """Each time's rank, and the sorted array [time + 1]. XLA's own sort is slow on short arrays."""
    given, order = jnp.stack(times), jnp.arange(len(times))
    earlier = jnp.where(order < order[:, None], given <= given[:, None], given < given[:, None])
    ranks = earlier.sum(axis=1)
    ordered = jnp.where(ranks == order[:, None], given, 0.0).sum(axis=1)
    return list(ranks), jnp.append(ordered, jnp.inf)


def _sort_few(times: list[Array]) -> tuple[list[Array], Any]:
    """The same in scalars, which suit the lanes better."""
    ranks = [
        sum(
            [*(t <= time for t in times[:i]), *(t < time for t in times[i + 1 :])],
            jnp.zeros((), int),
        )
        for i, time in enumerate(times)
    ]
    return ranks, [_selected(rank, ranks, times) for rank in range(len(times))]


def _selected(wanted: Any, ranks: Sequence[Any], times: Sequence[Array]) -> Array:
    chosen = scalar(jnp.inf)
    for rank, time in zip(ranks, times, strict=True):
        chosen = jnp.where(rank == wanted, time, chosen)
    return chosen


class RepeatedTimes:
    """`first`, `first + every`, and so on, up to and including `until`."""

    def __init__(self, first: Any, every: Any, until: Any, start: Array) -> None:
        self._first, self._every = scalar(first), scalar(every)
        self._last = until + rounding(first, until)
        self.is_valid = (self._every > 0) & ~jnp.isnan(self._first + until)
        skipped = jnp.ceil((start - rounding(first, start) - first) / every)
        self.before_start = jnp.where(self.is_valid, jnp.maximum(skipped, 0), 0).astype(int)

    def time(self, passed: Array, point: Array) -> Array:
        """The next time."""
        time = self._first + passed * self._every
        return jnp.where(time <= self._last, time, jnp.inf)
