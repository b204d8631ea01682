"""A mixture of multivariate Student-t distributions for each chain, fitted to weighted points.

The fit is a few steps of weighted EM (Dempster, Laird and Rubin 1977) from a k-means++ start
(Arthur and Vassilvitskii 2007), with each scale matrix shrunk towards the pooled one. Points are
z[chain, point, unknown], and what belongs to a component is [chain, component, ...].
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchray.sampling.transport import TransportMap
from switchray.sampling.weights import effective_size, picked, resampled

MOST_POINTS = 8192  # more add time, and little else, to a fit
_LEAST_DEGREES_OF_FREEDOM = 8
_POINTS_PER_UNKNOWN = 6  # that a component needs for its scale matrix
_EVEN_SHARE = 0.05  # spread over the components, so that a small one is still drawn from


@dataclass(frozen=True)
class Mixture:
    """One mixture for each chain."""

    shares: np.ndarray  # [chain, component]
    means: np.ndarray  # [chain, component, unknown]
    factors: np.ndarray  # [chain, component, unknown, unknown]: Cholesky, of the scale matrix
    transport: TransportMap = TransportMap()  # the components lie in the straightened space

    @property
    def degrees_of_freedom(self) -> int:
        """Heavy tails guard the weights. With many unknowns they would waste most draws."""
        return max(_LEAST_DEGREES_OF_FREEDOM, self.means.shape[-1])

    @cached_property
    def inverses(self) -> np.ndarray:
        """Of the Cholesky factors."""
        return np.linalg.inv(self.factors)

    def distances(self, z: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances [chain, component, point] of straightened points."""
        chains, components, size = self.means.shape
        stacked = self.inverses.reshape(chains, components * size, size) @ z.swapaxes(1, 2)
        white = stacked.reshape(chains, components, size, -1)
        white -= self.inverses @ self.means[..., None]
        return np.einsum("ckdn,ckdn->ckn", white, white)

    def log_terms(self, distances: np.ndarray) -> np.ndarray:
        """The log of each component's share times its density."""
        df = self.degrees_of_freedom
        return self._log_heights - (df + self.means.shape[-1]) / 2 * np.log(1 + distances / df)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """At z[chain, point, unknown]: [chain, point]."""
        terms = self.log_terms(self.distances(self.transport.straightened(z)))
        top = terms.max(axis=1)
        return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))

    def memberships(self, distances: np.ndarray) -> np.ndarray:
        """The probability of each component at each point: [chain, component, point]."""
        terms = self.log_terms(distances)
        shares = np.exp(terms - terms.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """z[chain, count, unknown]."""
        chains, _, size = self.means.shape
        components = choose(self.shares[..., None], rng.random((chains, count)))
        df = self.degrees_of_freedom
        stretch = np.sqrt(df / rng.chisquare(df, (chains, count, 1)))
        noise = rng.standard_normal((chains, count, size)) * stretch
        offsets = by_component(self.factors, components, noise)
        return self.transport.restored(picked(self.means, components) + offsets)

    @cached_property
    def _log_heights(self) -> np.ndarray:
        size, df = self.means.shape[-1], self.degrees_of_freedom
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        constant -= size / 2 * math.log(df * math.pi)
        volume = np.log(np.diagonal(self.factors, axis1=-2, axis2=-1)).sum(axis=-1)
        return (constant + np.log(self.shares) - volume)[..., None]


def choose(shares: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """A component [chain, point] by shares[chain, component, point]."""
    return (shares.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)


def by_component(matrices: np.ndarray, components: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each of vectors[chain, point], multiplied by the matrix of its component."""
    chains, count, size = vectors.shape
    products = vectors @ matrices.reshape(chains, -1, size).swapaxes(1, 2)
    rows = np.arange(chains * count) * matrices.shape[1] + components.ravel()
    return products.reshape(-1, size).take(rows, axis=0).reshape(vectors.shape)


def components_for(points: float, unknowns: int, most: int) -> int:
    """How many components so many independent points can support."""
    return int(np.clip(points / (_POINTS_PER_UNKNOWN * unknowns), 1, most))


def fit_mixture(
    z: np.ndarray,
    weights: np.ndarray,
    components: int,
    rng: np.random.Generator,
    iterations: int = 3,
) -> Mixture:
    """By EM from a k-means++ start. `weights[chain, point]` sum to 1."""
    points = np.minimum(effective_size(weights), MOST_POINTS)
    z, weights = at_most(MOST_POINTS, z, weights, rng)
    centre = weights[:, None] @ z
    centred = np.ascontiguousarray((z - centre).swapaxes(1, 2))  # [chain, unknown, point]
    memberships = np.ones((len(z), 1, 1))
    if components > 1:
        memberships = _initial_memberships(centred, weights, components, rng)
    mixture = m_step(centred, memberships * weights[:, None], points)
    for _ in range(iterations - 1 if components > 1 else 0):
        memberships = mixture.memberships(mixture.distances(centred.swapaxes(1, 2)))
        mixture = m_step(centred, memberships * weights[:, None], points)
    return Mixture(mixture.shares, mixture.means + centre, mixture.factors)


def at_most(
    count: int, z: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted points, resampled to `count` if there are more."""
    if z.shape[1] <= count:
        return z, weights
    z = picked(z, resampled(weights, count, rng))
    return z, np.full(z.shape[:2], 1 / count)


def _initial_memberships(
    centred: np.ndarray, weights: np.ndarray, components: int, rng: np.random.Generator
) -> np.ndarray:
    """Hard memberships of seeds that favour far points, so a small separate mode gets its own."""
    spread = np.sqrt(np.square(centred) @ weights[..., None])
    scaled = centred / np.maximum(spread, 1e-100)
    chains = np.arange(len(centred))
    distances = np.empty((len(centred), components, centred.shape[2]))
    odds = weights
    for component, uniform in enumerate(rng.random((components, len(centred), 1))):
        edges = odds.cumsum(axis=1)
        seed = (edges[:, :-1] < uniform * edges[:, -1:]).sum(axis=1)
        offsets = scaled - scaled[chains, :, seed][..., None]
        distances[:, component] = np.einsum("cdn,cdn->cn", offsets, offsets)
        odds = weights * distances[:, : component + 1].min(axis=1) ** 2
    return distances == distances.min(axis=1, keepdims=True)


def m_step(centred: np.ndarray, weights: np.ndarray, points: np.ndarray) -> Mixture:
    """The components that weights[chain, component, point] give centred[chain, unknown, point].

    `points[chain]` is the number of independent points that they are worth.
    """
    chains, size, count = centred.shape
    shares = weights.sum(axis=2) + 1e-100
    within = weights / shares[..., None]
    means = within @ centred.swapaxes(1, 2)
    weighted = (within[:, :, None] * centred[:, None]).reshape(chains, -1, count)
    squares = (weighted @ centred.swapaxes(1, 2)).reshape(chains, -1, size, size)
    covariances = squares - means[..., :, None] * means[..., None, :]

    shares /= shares.sum(axis=1, keepdims=True)
    pooled = np.einsum("ck,ckij->cij", shares, covariances)[:, None]
    floor = 1e-11 * np.diagonal(squares, axis1=-2, axis2=-1).max(axis=1, keepdims=True) + 1e-24
    factors = np.linalg.cholesky(pooled + floor[..., None] * np.eye(size))
    if shares.shape[1] > 1:
        factors = _shrunk_factors(factors, covariances, shares * points[:, None])
    return Mixture((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / shares.shape[1], means, factors)


def _shrunk_factors(pooled: np.ndarray, covariances: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Cholesky factors, each drawn towards the pooled one the more, the fewer points it has.

    On a log scale, so that a thin component beside a broad one stays thin.
    """
    inverse = np.linalg.inv(pooled)
    ratios, axes = np.linalg.eigh(inverse @ covariances @ inverse.swapaxes(2, 3))
    shrinkage = np.minimum((pooled.shape[-1] + 1) / support, 1)[..., None]
    ratios = np.maximum(ratios, 1e-9) ** (1 - shrinkage) + shrinkage**2
    return pooled @ np.linalg.cholesky(axes * ratios[..., None, :] @ axes.swapaxes(2, 3))
