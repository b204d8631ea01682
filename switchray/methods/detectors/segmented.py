"""A continuous piecewise-linear mean by least squares: the model of R's segmented.

That package iterates from a starting guess; this searches all rows, then between them.
"""

from functools import cached_property

import numpy as np

from switchray.methods.detectors.detector import Detector, descend

_POLISHED = 3


class Segmented(Detector):
    fewest_rows = 2

    def find(self, count: int) -> np.ndarray | None:
        rows = self.signal.times[self.signal.cuts[1:] - 1]
        grid = np.union1d(rows, (rows[1:] + rows[:-1]) / 2)
        minima = descend(self._cost_with_room, grid, count)[:_POLISHED]
        if not minima:
            return None
        polished = np.array([self._polished(start, np.median(np.diff(grid))) for start in minima])
        return np.asarray(polished[self.cost(polished).argmin()])

    def cost(self, changes: np.ndarray) -> np.ndarray:
        blocks = np.array_split(changes, 1 + len(changes) * self.signal.channels // 20_000)
        return self.signal.misfit(np.concatenate([self._explained(block) for block in blocks]))

    def penalty(self, count: int) -> float:
        return self.bic(count, per_channel=count + 2)

    def _cost_with_room(self, changes: np.ndarray) -> np.ndarray:
        costs = np.full(len(changes), np.inf)
        room = self.has_room(changes)
        costs[room] = self.cost(changes[room])
        return costs

    def _polished(self, start: np.ndarray, step: float) -> np.ndarray:
        from scipy.optimize import minimize

        result = minimize(
            lambda shift: self._cost_with_room((start + step * shift)[None])[0],
            np.zeros(len(start)),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(len(start) + 1, len(start), -1), "xatol": 1e-5},
        )
        return np.asarray(start + step * result.x)

    def _explained(self, changes: np.ndarray) -> np.ndarray:
        """By the normal equations of a constant and the hinges max(t - knot, 0)."""
        count, t, t2, y, ty = self._tails
        knots = np.pad(self._scaled(changes).clip(0, 1), ((0, 0), (1, 0)))
        first = np.searchsorted(self._scaled(self.signal.times), knots)
        a, b = knots[:, :, None], knots[:, None, :]
        both = np.maximum(first[:, :, None], first[:, None, :])
        gram = t2[:, both] - (a + b) * t[:, both] + a * b * count[:, both]
        # The values have mean 0, so centring the hinges does the constant's work.
        sums = t[:, first] - knots * count[:, first]
        gram -= sums[..., :, None] * sums[..., None, :] / count[:, :1, None, None]
        gram += 1e-13 * count[:, :1, None, None] * np.eye(knots.shape[1])  # for idle hinges
        moments = (ty[:, first] - knots * y[:, first])[..., None]
        return np.asarray((moments * np.linalg.solve(gram, moments)).sum(axis=(0, 2, 3)))

    @cached_property
    def _tails(self) -> np.ndarray:
        """[5, channel, i]: the sums of 1, t, t², y and ty from row i on."""
        t, counts, sums = self._scaled(self.signal.times), self.signal.counts.T, self.signal.sums.T
        terms = np.array([counts, counts * t, counts * t**2, sums, sums * t])
        return np.pad(terms[..., ::-1].cumsum(axis=2)[..., ::-1], ((0, 0), (0, 0), (0, 1)))

    def _scaled(self, times: np.ndarray) -> np.ndarray:
        return np.asarray((times - self.signal.times[0]) / (np.ptp(self.signal.times) or 1.0))
