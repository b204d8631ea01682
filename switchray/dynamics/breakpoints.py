"""Sorted sequences of the times at which a step must end.

The time loop keeps a count of the times that it has passed in each sequence, and asks for the
next. Counting, and not comparing times, gives each of two equal times a step of its own, and so its
own gradient.
"""

from collections.abc import Sequence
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
    """A few times in any order, sorted into an array [time + 1] that is padded with infinity."""

    def __init__(self, times: Sequence[Any], start: Array, at_start_counts: bool) -> None:
        """A time on the series' start is still ahead if `at_start_counts`."""
        given = jnp.stack([scalar(time) for time in times])
        self.is_valid = ~jnp.isnan(given).any()
        given = jnp.where(jnp.isnan(given), jnp.inf, given)
        # By counting, since XLA's sort is slow on short arrays. Equal times keep their order.
        order = jnp.arange(len(times))
        earlier = jnp.where(order < order[:, None], given <= given[:, None], given < given[:, None])
        ranks = earlier.sum(axis=1)
        ordered = jnp.where(ranks == order[:, None], given, 0.0).sum(axis=1)
        self.ranks = list(ranks)
        self.before_start = jnp.sum(given < start if at_start_counts else given <= start)
        self._sorted = jnp.append(ordered, jnp.inf)
        self._few = list(ordered) if len(times) <= MAX_SELECTED else None

    def time(self, passed: Array, point: Array) -> Array:
        """The next time."""
        if self._few is None:
            return self._sorted.at[passed].get(mode="promise_in_bounds")
        time = scalar(jnp.inf)
        for rank, candidate in enumerate(self._few):
            time = jnp.where(passed == rank, candidate, time)
        return time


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
