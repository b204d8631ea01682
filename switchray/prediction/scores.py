"""Proper scores of a forecast at values that were then observed (Gneiting and Raftery 2007).

    log score = log of the mean over the draws of p(y | draw)     higher is better
    CRPS = E|Y - y| - E|Y - Y'| / 2, for draws Y and Y'           lower is better

Draws are [draw, ...], and the values and results are [...].
"""

import numpy as np

from switchray.prediction.bands import bands

INTERVAL = (0.025, 0.975)


@np.errstate(all="ignore")
def log_score(log_densities: np.ndarray) -> np.ndarray:
    """The log of the mean density, over the draws at which it is defined."""
    defined = ~np.isnan(log_densities)
    total = np.logaddexp.reduce(np.where(defined, log_densities, -np.inf), axis=0)
    return np.asarray(total - np.log(defined.sum(axis=0)))


@np.errstate(all="ignore")
def crps(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score. Sorting gives E|Y - Y'| without all pairs."""
    errors = np.sort(np.where(np.isfinite(draws), draws, np.nan) - y, axis=0)  # NaN last
    count = np.isfinite(errors).sum(axis=0)
    ranks = np.arange(1, len(errors) + 1).reshape(-1, *[1] * y.ndim)
    half_spread = np.nansum((2 * ranks - count - 1) * errors, axis=0) / (count * (count - 1))
    return np.asarray(np.nansum(np.abs(errors), axis=0) / count - half_spread)


def covered(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """1 where the 95% band holds the value, ends included, and 0 where not; NaN without either."""
    lower, upper = bands(draws, INTERVAL)
    return np.where(np.isnan(y + lower), np.nan, (lower <= y) & (y <= upper))
