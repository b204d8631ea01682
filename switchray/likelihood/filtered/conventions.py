"""All that `solver: dynr` changes, as one strategy object.

The R package dynr (Ou, Hunter & Chow 2019) makes four numerical choices that affect its results.
They are less accurate than the defaults, and serve only to reproduce dynr digit for digit.
"""

from dataclasses import dataclass

from switchray.likelihood.filtered.noise import Triangle


@dataclass(frozen=True)
class Conventions:
    """The numerical choices of the filter and the smoother."""

    split_long_gaps: bool = True  # the integration grid has extra points in long gaps
    # One RK4 step for a whole gap, in which the covariance sees the Jacobian at its start.
    frozen_jacobian: bool = False
    zero_variance: float = 0.0  # stands in for a variance of exactly zero
    kim_smoother: bool = False  # regimes are smoothed by Kim's recursion, which ignores the states

    def covariance(self, entries: Triangle, size: int) -> Triangle:
        """A covariance [size, size] with `zero_variance` in place of each variance of zero."""
        if not self.zero_variance:
            return entries
        diagonal = {(i, i): entries.get((i, i), 0.0) for i in range(size)}
        return entries | {i: v + self.zero_variance * (v == 0) for i, v in diagonal.items()}


_DYNR = Conventions(
    split_long_gaps=False, frozen_jacobian=True, zero_variance=1e-6, kim_smoother=True
)


def conventions(solver: str) -> Conventions:
    """The conventions that go with a kind of solver."""
    return _DYNR if solver == "dynr" else Conventions()
