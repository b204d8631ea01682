"""Moments, quantiles and draws of mixtures over regimes, in NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from switchray.distributions.densities import draw

_BISECTIONS = 24


class Component(NamedTuple):
    """Members of one family. Arrays are [..., member]; all components' weights sum to 1."""

    family: str
    weights: np.ndarray
    arguments: tuple[np.ndarray, ...]


def moments(
    probability: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over the regimes and the draws of probability[draw, ..., regime]."""
    weights = probability / len(probability)
    centre = np.einsum("d...r,d...ri->...i", weights, mean)
    apart = mean - centre[..., None, :]
    spread = covariance + apart[..., :, None] * apart[..., None, :]
    return centre, np.einsum("d...r,d...rij->...ij", weights, spread)


def normal_quantiles(parts: Sequence[Component], levels: Sequence[float]) -> np.ndarray:
    """[level, ...] of a mixture of Normals, or of LogNormals."""
    weights = np.concatenate([part.weights for part in parts], axis=-1)
    loc, scale = (np.concatenate([part.arguments[i] for part in parts], axis=-1) for i in (0, 1))
    level = np.reshape(levels, (-1,) + (1,) * (weights.ndim - 1))
    # The answer lies among the members' own quantiles.
    own = loc + scale * ndtri(level)[..., None]
    own = np.where(
        weights > 1e-9, own, np.take_along_axis(own, weights.argmax(-1)[None, ..., None], -1)
    )
    low, high = own.min(axis=-1), own.max(axis=-1)
    with np.errstate(all="ignore"):
        for _ in range(_BISECTIONS if weights.shape[-1] > 1 else 0):
            middle = (low + high) / 2
            below = np.nansum(weights * ndtr((middle[..., None] - loc) / scale), axis=-1) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.exp(high) if parts[0].family == "LogNormal" else high


def drawn(parts: Sequence[Component], rng: np.random.Generator) -> np.ndarray:
    """One value [...] from each mixture."""
    left = rng.random(parts[0].weights.shape[:-1])
    values = np.full(left.shape, np.nan)
    for part in parts:
        for member in range(part.weights.shape[-1]):
            weight = part.weights[..., member]
            chosen = (left >= 0) & (left < weight)
            arguments = tuple(each[..., member][chosen] for each in part.arguments)
            values[chosen] = draw(part.family, arguments, rng)
            left = left - weight
    return values
