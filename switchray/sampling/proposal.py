"""The mixture that proposals are drawn from: it follows curves, and errs on the wide side.

A close fit would leave out the tails that few points show, and they would never come back.
"""

from dataclasses import replace

import numpy as np

from switchray.sampling.mixture import (
    MOST_POINTS,
    Mixture,
    at_most,
    fit_mixture,
    maximised,
)
from switchray.sampling.transport import fit_bend
from switchray.sampling.weights import effective_size

_WIDE_SHARE = 0.1
_OUTPOST_SHARE = 0.2
_MOST_OUTPOSTS = 16  # unknowns; with more, an end has too few points to give it a shape
_END = 0.08


def fit_guide(
    z: np.ndarray,
    weights: np.ndarray,
    components: int,
    rng: np.random.Generator,
    iterations: int = 3,
    most_points: int = MOST_POINTS,
    outposts: bool = False,
) -> Mixture:
    """`outposts` add cover for the far tails, which matter for the final draws alone."""
    size, points = z.shape[-1], np.minimum(effective_size(weights), most_points)[:, None]
    z, weights = at_most(most_points, z, weights, rng)
    bend = fit_bend(z, weights, points)
    straight = bend.straightened(z)
    close = fit_mixture(straight, weights, components, rng, iterations)
    whole = fit_mixture(straight, weights, 1, rng)
    doubt = np.sqrt(1 + size / (size + close.shares * points))[..., None, None]
    parts = [
        replace(close, factors=doubt * close.factors),
        Mixture(_WIDE_SHARE * whole.shares, whole.means, (1 + size**-0.5) * whole.factors),
    ]
    if outposts and size <= _MOST_OUTPOSTS:
        parts.append(_outposts(straight - whole.means, weights, points[:, 0], whole.means))
    shares = np.hstack([part.shares for part in parts])
    return Mixture(
        shares / shares.sum(axis=1, keepdims=True),
        np.hstack([part.means for part in parts]),
        np.hstack([part.factors for part in parts]),
        bend,
    )


def _outposts(
    centred: np.ndarray, weights: np.ndarray, points: np.ndarray, centre: np.ndarray
) -> Mixture:
    """A component for each end of each unknown, drawn out the way that the points there run."""
    chains, _, size = centred.shape
    centred = np.ascontiguousarray(centred.swapaxes(1, 2))
    order = centred.argsort(axis=2)
    ranked = np.take_along_axis(weights[:, None], order, axis=2)
    below = np.empty_like(ranked)
    np.put_along_axis(below, order, ranked.cumsum(axis=2), axis=2)
    ends = np.hstack([below - weights[:, None] < _END, below > 1 - _END])
    fitted = maximised(centred, ends * weights[:, None], 2 * size * _END * points)
    covariances = fitted.factors @ fitted.factors.swapaxes(2, 3)
    index, unknown = np.arange(2 * size), np.tile(np.arange(size), 2)
    # How all unknowns move with this one, for one standard deviation of it.
    run = covariances[:, index, unknown] / np.sqrt(covariances[:, index, unknown, unknown, None])
    covariances += 5 * run[..., None] * run[..., None, :]
    means = centre + fitted.means + np.repeat([-1, 1], size)[:, None] * run
    shares = np.full((chains, 2 * size), _OUTPOST_SHARE / (2 * size))
    return Mixture(shares, means, np.linalg.cholesky(covariances))
