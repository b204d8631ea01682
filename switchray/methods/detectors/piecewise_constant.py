"""Segments with a constant mean in each channel: what `least-squares` and `bayesian` share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from switchray.methods.detectors.detector import Detector

# (number of values, their sum) -> a segment's term for one channel
Term = Callable[[np.ndarray, np.ndarray], np.ndarray]


class PiecewiseConstant(Detector):
    """A detector whose score is a sum over segments, each from its count and sum of values."""

    def total(self, term: Term, changes: np.ndarray) -> np.ndarray:
        """The term, summed over the channels and the segments of each changes[i, :]."""
        cuts = self.signal.cuts_at(np.sort(changes))
        edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(0, len(self.signal.times)))
        return np.asarray(self._between(term, edges[:, :-1], edges[:, 1:]).sum(axis=1))

    def table(self, term: Term) -> np.ndarray:
        """[i, j]: the term, summed over the channels, of the segment from cut i to cut j."""
        cuts = self.signal.cuts
        return self._between(term, cuts[:, None], np.maximum(cuts[:, None], cuts))

    def allowed(self, count: int) -> np.ndarray:
        """[i, j]: whether a segment may run from cut i to cut j."""
        cuts, ends = self.signal.cuts, self.last_times
        far_apart = ends - ends[:, None] >= self.gap
        far_apart[0] = far_apart[:, -1] = True  # the gap is between changes only
        return np.asarray(far_apart & (cuts - cuts[:, None] >= self.shortest(count)))

    @property
    def last_times(self) -> np.ndarray:
        """The time of the row before each cut."""
        return self.signal.times[self.signal.cuts - 1]

    @cached_property
    def _running(self) -> np.ndarray:
        both = np.stack([self.signal.counts.T, self.signal.sums.T], axis=1)
        return np.pad(both.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))

    def _between(self, term: Term, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        terms = (term(n[end] - n[begin], y[end] - y[begin]) for n, y in self._running)
        return np.asarray(sum(terms))


def best_cuts(gains: np.ndarray, count: int) -> tuple[list[int], float]:
    """The `count` cuts whose segments have the largest total of gains[i, j], and that total."""
    best, choices = gains[0], []
    for _ in range(count):
        totals = best[:, None] + gains
        best = totals.max(axis=0)
        choices.append(totals.argmax(axis=0))
    cuts = [len(gains) - 1]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    return cuts[:0:-1], float(best[-1])
