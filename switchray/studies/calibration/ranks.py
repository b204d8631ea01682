"""Where a true value falls among posterior draws (Talts et al. 2018, arXiv:1804.06788)."""

from math import nan
from typing import NamedTuple

import numpy as np

MOST_DRAWS = 100  # ranks among more draws would be finer than the test's grid
FEWEST_DRAWS = 10  # thinning stops here however poor the effective sample size


class Rank(NamedTuple):
    """The rank statistic of one true value; all NaN where it has none."""

    rank: float = nan  # how many of the thinned draws lie below the truth: 0 to `draws`
    draws: float = nan
    # The rank spread at random over its step of (0, 1). Under a correct sampler it is exactly
    # uniform whatever the number of draws, so fits that were thinned differently can be pooled.
    fraction: float = nan


def rank_truth(truth: float, draws: np.ndarray, ess: float, rng: np.random.Generator) -> Rank:
    """The rank among draws thinned to about independence, with ties broken at random.

    Draws that lack the quantity (NaN) are passed over.
    """
    draws = draws[~np.isnan(draws)]
    if np.isnan(truth) or not len(draws):
        return Rank()
    independent = np.fmin(MOST_DRAWS, np.maximum(ess, FEWEST_DRAWS))
    count = int(min(len(draws), independent))
    thinned = draws[np.arange(count) * len(draws) // count]
    rank = np.sum(thinned < truth) + rng.integers(np.sum(thinned == truth) + 1)
    return Rank(float(rank), count, (rank + rng.random()) / (count + 1))
