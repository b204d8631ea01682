"""Draws of errors with the correlation rho^|Δt|; see `likelihood.autocorrelation`."""

import numpy as np

from switchray.evaluation.scope import Scope
from switchray.likelihood.autocorrelation import correlation, read_decay
from switchray.spec.expressions import Expression


def autocorrelated_normals(
    rho: Expression, scope: Scope, lags: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal errors [row, ...], at the times lags[row, ...] since the row before.

    The first lag is infinite. The errors are NaN where rho is no correlation.
    """
    carried = correlation(read_decay(rho, scope), lags)
    errors = np.sqrt(1 - carried**2) * rng.standard_normal(carried.shape)
    for row in range(1, len(errors)):
        errors[row] += carried[row] * errors[row - 1]
    return errors
