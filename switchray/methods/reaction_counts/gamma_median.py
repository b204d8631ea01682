"""The map G from a normal event count to a Gamma one, expanded about its mean.

G(z) is the Gamma(mu, 1) quantile at the N(mu, mu) probability of z, so G(mu) is the Gamma median.
Framba, Vinciotti and Wit use it to keep event counts positive. All functions are elementwise.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

# Below SMALL the slope collapses (4e-28 at 0.01), and one observed event would blow z up.
# Above LARGE the log-density cancels, and the series is exact to 1e-9.
SMALL, LARGE = 0.3, 1e4
POINTS = 4096  # of the table, evenly spaced in the log of the mean


def derivatives(mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G, G' and G'' at z = mean."""
    from scipy.special import gammaincinv, gammaln

    median = gammaincinv(mean, 0.5)
    log_density = (mean - 1) * np.log(median) - median - gammaln(mean)
    slope = np.exp(-0.5 * np.log(2 * np.pi * mean) - log_density)
    return median, slope, slope**2 * (1 - (mean - 1) / median)


def linearise(mean: Array) -> tuple[Array, Array]:
    """The second-order mean of G(Z) and the slope of G, from a table: JAX has no Gamma quantile."""
    position = jnp.log(jnp.clip(mean, SMALL, LARGE) / SMALL) * (POINTS - 1) / np.log(LARGE / SMALL)
    below = jnp.minimum(position.astype(int), POINTS - 2)
    weight = position - below
    ratio, slope = (
        (1 - weight) * column[below] + weight * column[below + 1]
        for column in map(jnp.asarray, _table())
    )
    slope = jnp.where(mean > LARGE, 1 - 7 / (36 * mean), slope)
    tabulated = (mean >= SMALL) & (mean <= LARGE)
    return jnp.where(tabulated, ratio * mean, mean), jnp.where(mean < SMALL, 1.0, slope)


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    mean = np.geomspace(SMALL, LARGE, POINTS)
    median, slope, curvature = derivatives(mean)
    return median / mean + curvature / 2, slope
