"""A piecewise-constant mean by least squares, exactly, by dynamic programming.

It is the method of Bai and Perron (2003), as in R's strucchange. Unlike the package ruptures, it
takes missing values and replicates. Tables of segments are [from cut, to cut].
"""

from functools import cached_property

import numpy as np

from switchray.methods.detectors.piecewise_constant import PiecewiseConstant, best_cuts


class LeastSquares(PiecewiseConstant):
    """The detector `least-squares`."""

    usual_share = 0.15

    def find(self, count: int) -> np.ndarray | None:
        """The last time of each segment but the last, in the best segmentation."""
        cuts, explained = best_cuts(np.where(self.allowed(count), self._gains, -np.inf), count)
        return self.last_times[cuts] if np.isfinite(explained) else None

    def cost(self, changes: np.ndarray) -> np.ndarray:
        """Minus the Gaussian log-likelihood of each changes[i, :]."""
        return self.signal.misfit(self.total(_explained, changes))

    def penalty(self, count: int) -> float:
        """Half the BIC, with one level for each segment of each channel."""
        return self.bic(count, per_channel=count + 1)

    @cached_property
    def _gains(self) -> np.ndarray:
        return self.table(_explained)


def _explained(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.asarray(total**2 / np.maximum(count, 1))
