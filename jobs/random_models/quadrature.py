"""Posteriors in one or two dimensions by the midpoint rule, on an adaptively refined grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from jobs.random_models.distributions import Prior

_LARGEST_SHARE = 0.03  # of the posterior in one cell of an axis
_PIECES, _MOST_ROUNDS = 3, 25
_NARROWEST = 1e-9  # cell; a prior's density may be infinite at its end


class Posterior(NamedTuple):
    """The evidence, and each unknown's distribution function at the edges of its cells."""

    log_evidence: float
    edges: list[np.ndarray]
    cdfs: list[np.ndarray]


def first_edges(prior: Prior, more: np.ndarray) -> np.ndarray:
    """The prior's quantiles and these further points, within its support."""
    whole, low, high = prior.exact()
    tails = ndtr(np.linspace(-6, 0, 13))
    edges = np.concatenate([whole.ppf(tails), whole.isf(tails), more, [low, high]]).clip(low, high)
    edges = np.unique(edges[np.abs(edges) < 1e200])
    # A sliver between two edges would hide its neighbours from each other in `_refined`.
    is_apart = np.diff(edges, prepend=-np.inf) > 10 * _NARROWEST * np.abs(edges)
    return np.append(edges[:-1][is_apart[:-1]], edges[-1])


def log_masses(prior: Prior, edges: np.ndarray) -> np.ndarray:
    """Of each cell: from the nearer tail, or from the density where that has no digits left."""
    whole, low, high = prior.exact()
    below, above = whole.cdf(edges), whole.sf(edges)
    tail = np.minimum(below[1:], above[:-1])
    masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    by_density = whole.logpdf(midpoints(edges)) + np.log(np.diff(edges))
    usable = (masses > 1e-290) & (masses > 1e-8 * tail)
    return np.where(usable, np.log(masses), by_density) - np.log(whole.sf(low) - whole.sf(high))


def midpoints(edges: np.ndarray) -> np.ndarray:
    """Of the cells."""
    return (edges[1:] + edges[:-1]) / 2


def integrate(
    log_likelihood: Callable[..., Any], priors: Sequence[Prior], edges: list[np.ndarray]
) -> Posterior:
    """The function takes one array for each prior, and they broadcast to the grid."""
    for _ in range(_MOST_ROUNDS):
        masses = np.ix_(*map(log_masses, priors, edges))
        joint = log_likelihood(*np.ix_(*map(midpoints, edges))) + sum(masses)
        joint = np.where(np.isnan(joint), -np.inf, joint)
        total = float(logsumexp(joint))
        shares = [
            np.moveaxis(np.exp(joint - total), axis, 0).reshape(size, -1).sum(axis=1)
            for axis, size in enumerate(joint.shape)
        ]
        found = Posterior(total, edges, [np.append(0, each.cumsum()) for each in shares])
        edges = list(map(_refined, edges, shares))
        if list(map(len, edges)) == list(map(len, found.edges)):
            break
    return found


def _refined(edges: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Split the cells that would hold too much at their own density or at a neighbour's."""
    widths = np.diff(edges)
    density = np.pad(np.where(widths > _NARROWEST, shares / widths, 0), 1)
    highest = np.maximum.reduce([density[:-2], density[1:-1], density[2:]])
    split = (highest * widths > _LARGEST_SHARE) & (widths > _NARROWEST)
    cuts = edges[:-1][split] + widths[split] * np.arange(1, _PIECES)[:, None] / _PIECES
    return np.union1d(edges, cuts)
