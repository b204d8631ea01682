"""A piecewise-constant mean by least squares, exactly, by dynamic programming.

It is the method of R's strucchange. Unlike ruptures, it takes missing values and replicates.
"""

from functools import cached_property

import numpy as np

from switchray.methods.detectors.piecewise_constant import Levels, best_cuts


class LeastSquares(Levels):
    usual_share = 0.15

    def find(self, count: int) -> np.ndarray | None:
        cuts, explained = best_cuts(np.where(self.allowed(count), self._gains, -np.inf), count)
        return self.last_times[cuts] if np.isfinite(explained) else None

    def cost(self, changes: np.ndarray) -> np.ndarray:
        return self.signal.misfit(self.total(_explained, changes))

    def penalty(self, count: int) -> float:
        return self.bic(count, per_channel=count + 1)

    @cached_property
    def _gains(self) -> np.ndarray:
        return self.table(_explained)


def _explained(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.asarray(total**2 / np.maximum(count, 1))
