"""The mixture proposal: it follows curved ridges, and errs on the wide side.

A close fit would leave out the tails that few points show, and they would never come back. So the
fitted components are widened by their own uncertainty, and joined by defensive ones (Hesterberg
1995). Points are z[chain, point, unknown], with weights[chain, point] that sum to 1.
"""

from dataclasses import replace

import numpy as np

from switchray.sampling.mixture import (
    MOST_POINTS,
    Mixture,
    at_most,
    fit_mixture,
    m_step,
)
from switchray.sampling.transport import fit_transport
from switchray.sampling.weights import effective_size

_WIDE_SHARE = 0.1  # of one component over all the points, which bounds the weights between modes
_TAIL_SHARE = 0.2  # of all the tail components together
_TAIL = 0.08  # of the points, at each end of an unknown
_TAIL_STRETCH = 5  # variances added along the regression line: the tail goes on past its points
_MOST_TAIL_UNKNOWNS = 16  # with more, a tail has too few points to give it a shape


def fit_proposal(
    z: np.ndarray,
    weights: np.ndarray,
    components: int,
    rng: np.random.Generator,
    iterations: int = 3,
    most_points: int = MOST_POINTS,
    tails: bool = False,
) -> Mixture:
    """Each chain's proposal. `tails` adds cover that matters for the final draws alone."""
    size, points = z.shape[-1], np.minimum(effective_size(weights), most_points)[:, None]
    z, weights = at_most(most_points, z, weights, rng)
    transport = fit_transport(z, weights, points)
    straight = transport.straightened(z)
    close = fit_mixture(straight, weights, components, rng, iterations)
    whole = fit_mixture(straight, weights, 1, rng)
    inflation = np.sqrt(1 + size / (size + close.shares * points))[..., None, None]
    parts = [
        replace(close, factors=inflation * close.factors),
        Mixture(_WIDE_SHARE * whole.shares, whole.means, (1 + size**-0.5) * whole.factors),
    ]
    if tails and size <= _MOST_TAIL_UNKNOWNS:
        parts.append(_tail_components(straight - whole.means, weights, points[:, 0], whole.means))
    shares = np.hstack([part.shares for part in parts])
    return Mixture(
        shares / shares.sum(axis=1, keepdims=True),
        np.hstack([part.means for part in parts]),
        np.hstack([part.factors for part in parts]),
        transport,
    )


def _tail_components(
    centred: np.ndarray, weights: np.ndarray, points: np.ndarray, centre: np.ndarray
) -> Mixture:
    """Defensive components for the lowest and the highest points of each unknown.

    Each is widened along the regression line of all unknowns on that one.
    """
    chains, _, size = centred.shape
    centred = np.ascontiguousarray(centred.swapaxes(1, 2))
    order = centred.argsort(axis=2)
    ranked = np.take_along_axis(weights[:, None], order, axis=2)
    below = np.empty_like(ranked)
    np.put_along_axis(below, order, ranked.cumsum(axis=2), axis=2)
    ends = np.hstack([below - weights[:, None] < _TAIL, below > 1 - _TAIL])
    fitted = m_step(centred, ends * weights[:, None], 2 * size * _TAIL * points)
    covariances = fitted.factors @ fitted.factors.swapaxes(2, 3)
    index, unknown = np.arange(2 * size), np.tile(np.arange(size), 2)
    # How all unknowns move with this one, for one standard deviation of it.
    slope = covariances[:, index, unknown] / np.sqrt(covariances[:, index, unknown, unknown, None])
    covariances += _TAIL_STRETCH * slope[..., None] * slope[..., None, :]
    means = centre + fitted.means + np.repeat([-1, 1], size)[:, None] * slope
    shares = np.full((chains, 2 * size), _TAIL_SHARE / (2 * size))
    return Mixture(shares, means, np.linalg.cholesky(covariances))
