"""Conditioning Gaussian event counts on a change in counts, for all intervals at once.

With B = V diag(spread), a step has covariance B B'. Gram-Schmidt on the rows of B does the work
of a pseudo-inverse: a row that depends on earlier ones (a conservation law, an idle reaction)
drops out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from switchray.methods.events.counts import Counts
from switchray.models.kernels import Kernel

CUT_OFF = 1e-10  # a row that shrinks by this factor depends on the earlier ones


class Whitened(NamedTuple):
    basis: Array  # (state, channel, ...): orthonormal or zero rows that span those of B
    residual: Array  # (state, ...): independent, with variance 1
    log_scale: Array  # (...): half the log-determinant of the independent rows' covariance

    @property
    def shift(self) -> Array:
        """The conditional mean of each standardised count."""
        return (self.basis * self.residual[:, None]).sum(axis=0)

    @property
    def leverage(self) -> Array:
        """The share of each count's variance that the step explains."""
        return (self.basis**2).sum(axis=0)

    @property
    def log_likelihood(self) -> Array:
        """Up to terms that no rate affects."""
        return -0.5 * (self.residual**2).sum(axis=0) - self.log_scale


def loadings(counts: Counts, spread: Array) -> Array:
    return counts.change[:, :, None, None] * spread


def surprise(counts: Counts, mean: Array) -> Array:
    return counts.steps - loadings(counts, mean).sum(axis=1)


def whiten(counts: Counts, mean: Array, spread: Array) -> Whitened:
    """For event counts of this mean and sd (channel, subject, interval)."""
    rows = loadings(counts, spread)
    states, channels = counts.change.shape
    if counts.noise is not None:
        rows = jnp.concatenate([rows, jnp.eye(states)[..., None, None] * counts.noise], axis=1)
    smallest = CUT_OFF**2 * (rows**2).sum(axis=1)

    def eliminate(left: tuple[Array, Array], state: Array) -> tuple[Any, Any]:
        rows, residual = left
        square = (rows[state] ** 2).sum(axis=0)
        independent = square > smallest[state]
        square = jnp.where(independent, square, 1.0)
        scale = jnp.where(independent, lax.rsqrt(square), 0.0)
        unit, white = rows[state] * scale, residual[state] * scale
        overlap = (rows * unit).sum(axis=1)
        return (rows - overlap[:, None] * unit, residual - overlap * white), (unit, white, square)

    _, (basis, residual, squares) = lax.scan(
        eliminate, (rows, surprise(counts, mean)), jnp.arange(states)
    )
    return Whitened(basis[:, :channels], residual, 0.5 * jnp.log(squares).sum(axis=0))


def maximise_q(counts: Counts, mean: Array, z: Array, variance: Array, prior: float = 0) -> Array:
    """The M-step for counts that are N(mu, mu): the positive root of C r^2 + n r - A = 0."""
    active = mean > 0
    squares = jnp.where(active, (z**2 + variance) / jnp.where(active, counts.exposure, 1.0), 0.0)
    a, n = counts.pool(counts.by_rate(squares)), counts.pool(counts.by_rate(active)) - 2 * prior
    root = jnp.where(a > 0, 2 * a / (n + jnp.sqrt(n**2 + 4 * a * counts.total)), 0.0)
    return jnp.clip(root, counts.lower, counts.upper)


def blocks_by_rate(counts: Counts, pairs: Array) -> Array:
    """Values (channel, channel, subject, interval) summed into (subject, rate, rate)."""
    return counts.rate_of.T @ jnp.moveaxis(pairs.sum(axis=3), 2, 0) @ counts.rate_of


def projection(basis: Array) -> Array:
    return (basis[:, :, None] * basis[:, None]).sum(axis=0)


class Residuals(NamedTuple):
    """The Gaussian model at given rates. Information is about the log rates."""

    events: Any  # (channel, subject, interval), given the steps
    pearson: Any
    log_likelihood: Any  # up to terms that no rate affects
    from_means: Any  # the information in the steps' means
    fisher: Any  # and in their variances too
    excess: Any  # what the skew and tails of Poisson events add to the score's variance


def _residuals(counts: Counts, rates: Array) -> Residuals:
    mean = counts.expected(rates)
    spread = jnp.sqrt(mean)
    white = whiten(counts, mean, spread)
    overlap = projection(white.basis)
    from_means = blocks_by_rate(counts, overlap * spread[:, None] * spread)
    # The score is linear plus quadratic in the standardised events, whose third and fourth
    # cumulants are 1 / spread and 1 / mean.
    linear = jnp.einsum("cjsn,jk->cksn", overlap * spread, counts.rate_of)
    square = overlap**2 / (2 * jnp.where(mean > 0, spread, 1.0))[:, None]
    square = jnp.einsum("cjsn,jk->cksn", square, counts.rate_of)
    half = jnp.einsum("cksn,clsn->skl", linear + square / 2, square)
    return Residuals(
        mean + spread * white.shift,
        (white.residual**2).sum(),
        white.log_likelihood.sum(),
        from_means,
        from_means + blocks_by_rate(counts, overlap**2 / 2),
        half + half.mT,
    )


residuals = Kernel(_residuals)
