"""A transport map that straightens a curved ridge, so that a few ellipses can cover it.

Well-determined combinations of unknowns often follow a curve in poorly determined ones. A shear
subtracts that curve: z - f(a . z) b, where a . b = 0. It keeps volumes, so densities need no
Jacobian. Proposals are fitted in the straightened space, as in transport map MCMC (Parno and
Marzouk 2018). Points are z[chain, point, unknown], and each chain has its own map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_MOST_UNKNOWNS = 40  # third moments grow with the cube
_MOST_SHEARS = 4  # each one slows every draw and density
# A curve is a sum of hyperbolas with these vertices. Unlike a parabola it runs on straight, as a
# ridge does where the data has no more to say.
_KNOTS = np.array([-1.8, 0.0, 1.8])  # in standard deviations
_ROUNDNESS = 1.5  # the squared width of a vertex
# What pure noise explains, in units of one over the number of points: a constant, and more for
# each of the directions among which the best was chosen.
_CHANCE, _CHANCE_PER_DIRECTION = 10, 4
_RIDGE = 1e-5  # keeps the regressions solvable


class Shear(NamedTuple):
    """Moves z in a direction, by a curve in (z - centre) @ along, which that does not change."""

    centre: np.ndarray  # [chain, 1, unknown]
    along: np.ndarray  # [chain, unknown, 1]
    displacement: np.ndarray  # [chain, knot, unknown]

    def position(self, z: np.ndarray) -> np.ndarray:
        """Along the curve: [chain, point, 1]."""
        return z @ self.along - self.centre @ self.along

    def shift(self, z: np.ndarray) -> np.ndarray:
        """The curve's offset at each point."""
        return _hyperbolas(self.position(z)) @ self.displacement


@dataclass(frozen=True)
class TransportMap:
    """Shears, one after the other. Without any it is the identity."""

    shears: tuple[Shear, ...] = ()

    def straightened(self, z: np.ndarray) -> np.ndarray:
        """The points in the space where the ridge is straight."""
        for shear in self.shears:
            z = z - shear.shift(z)
        return z

    def restored(self, straight: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`."""
        for shear in reversed(self.shears):
            straight = straight + shear.shift(straight)
        return straight

    def straightened_gradient(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient at z, as one with respect to the straightened point."""
        for shear in self.shears:
            position, pull = shear.position(z), gradient @ shear.displacement.swapaxes(1, 2)
            slope = ((position - _KNOTS) / _hyperbolas(position) * pull).sum(axis=-1, keepdims=True)
            gradient = gradient + slope * shear.along.swapaxes(1, 2)
            z = z - shear.shift(z)
        return gradient


def fit_transport(z: np.ndarray, weights: np.ndarray, points: np.ndarray) -> TransportMap:
    """The shears that weighted points z[chain, point, unknown] clearly call for.

    `points[chain, 1]` is the number of independent points that they are worth.
    """
    chains, count, size = z.shape
    if not 1 < size <= _MOST_UNKNOWNS:
        return TransportMap()
    centre = weights[:, None] @ z
    variances, axes = np.linalg.eigh(_products(z - centre, z - centre, weights))
    spreads = np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-30))[:, None]
    white = (z - centre) @ (axes / spreads)  # the thinnest axis first

    # For each axis, the direction among the wider ones whose square tells most about it.
    wider = np.triu(np.ones((size, size)), 1)[:-1]
    pairs = (white[..., :-1, None] * white[..., None, :]).reshape(chains, count, -1)
    moments = _products(pairs, white, weights).reshape(chains, size - 1, size, size)
    strengths, directions = np.linalg.eigh(moments * wider[:, None] * wider[:, :, None])
    strongest = np.abs(strengths).argmax(axis=-1)[..., None, None]
    directions = np.take_along_axis(directions, strongest, axis=-1)[..., 0]
    squares = (white @ directions.swapaxes(1, 2)) ** 2 - 1
    explained = (strengths**2).max(axis=-1) / np.maximum(weights[:, None] @ squares**2, 1e-9)[:, 0]
    chance = (_CHANCE + _CHANCE_PER_DIRECTION * wider.sum(axis=1)) / points
    significance = explained / chance

    shears = []
    for axis in sorted(np.argsort(-significance.max(axis=0))[:_MOST_SHEARS]):
        if (clear := significance[:, axis] > 1).any():
            direction, heights = _curve(
                white[..., axis], white[..., axis + 1 :], directions[:, axis, axis + 1 :], weights
            )
            along = (axes / spreads)[..., axis + 1 :] @ direction[..., None]
            displacement = (clear[:, None] * heights)[..., None] * (axes * spreads)[
                :, None, :, axis
            ]
            shears.append(Shear(centre, along, displacement))
    return TransportMap(tuple(shears))


def _hyperbolas(position: np.ndarray) -> np.ndarray:
    return np.sqrt((position - _KNOTS) ** 2 + _ROUNDNESS)


def _curve(
    thin: np.ndarray, wide: np.ndarray, direction: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The direction, after one Gauss-Newton step, and the heights of the hyperbolas."""

    def coefficients(terms: np.ndarray) -> np.ndarray:
        design = np.concatenate([terms, wide, np.ones_like(wide[..., :1])], axis=-1)
        normal = _products(design, design, weights) + _RIDGE * np.eye(design.shape[-1])
        solved = np.linalg.solve(normal, _products(design, thin[..., None], weights))
        return solved[:, : terms.shape[-1], 0]

    turn = coefficients(wide @ direction[..., None] * wide)
    direction = (turn * direction).sum(axis=-1, keepdims=True) * direction + turn
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True) + 1e-300
    return direction, coefficients(_hyperbolas(wide @ direction[..., None]))


def _products(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return first.swapaxes(1, 2) @ (second * weights[..., None])
