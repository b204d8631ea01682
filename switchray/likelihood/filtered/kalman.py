"""The Kalman update for one scalar observation, and the collapse of a Gaussian mixture.

For y = h'x + noise of variance r, with x of mean m [state, 1] and covariance P [state, state]:

    S = h'P h + r,    K = P h / S,    m <- m + K (y - h'm),    P <- P - K h'P,

and the log-density is that of N(y; h'm, S). Taking a row's columns one at a time needs no
factorisation (Durbin & Koopman 2012, section 6.4).

A censored value has the probability Φ(z), where z is the distance by which h'm lies beyond the
limit, in units of √S. The state then gets the exact mean and covariance given that event, as in a
Tobit model: the slope and curvature of log Φ take the places of (y - h'm) / S and 1 / S.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from switchray.backend.special_functions import log
from switchray.data.dataset import UNCENSORED
from switchray.distributions.families import family_named
from switchray.distributions.special import HALF_LOG_2PI
from switchray.dynamics.matrices import Matrix, filled, symmetric_product
from switchray.dynamics.moments import total

# The logarithm of a probability of zero. It is finite, so that one such branch spoils no other.
IMPOSSIBLE = -1e100
_NO_VARIANCE = 1e-11  # of what there was, once only rounding is left
_SAME_VALUE = 1e-9  # a relative difference that rounding can explain


class Sensitivity(NamedTuple):
    """How a branch depends on the state at the row before, which is all the smoother needs."""

    jacobian: Matrix  # d mean / d that state
    score: Matrix  # d log-likelihood / d that state
    information: Matrix  # minus its second derivative


class Gaussian(NamedTuple):
    """The state's distribution in one branch."""

    mean: Matrix
    covariance: Matrix
    sensitivity: Sensitivity | None = None


class ScalarObservation(NamedTuple):
    """value = loadings' state + noise, which is independent of every other one's."""

    value: Any
    loadings: Matrix
    variance: Any
    present: Any
    side: Any = None  # as `Series.censoring`; None if the column has no censored value


def update(
    state: Gaussian, observation: ScalarObservation, before: Matrix
) -> tuple[Gaussian, Array]:
    """The state given one observation, and the observation's log-density.

    `before` is the covariance before any of the row's columns, beside which a variance counts as 0.
    """
    loadings = observation.loadings
    cross = state.covariance @ loadings
    variance = (loadings.T @ cross)[0, 0] + observation.variance
    expected = (loadings.T @ state.mean)[0, 0]
    innovation = observation.value - expected

    # What is known already, and observed without error, is either certain or impossible.
    exact = isinstance(observation.variance, float) and observation.variance == 0
    known = abs(variance) <= (_NO_VARIANCE * _own_variances(loadings, before) if exact else 0.0)
    differs = abs(innovation) > _SAME_VALUE * (abs(expected) + abs(observation.value))
    informs = observation.present & jnp.logical_not(known)
    variance = jnp.where(informs, variance, 1.0)
    precision = jnp.where(informs, 1 / variance, 0.0)
    score = -0.5 * (innovation * innovation * precision + log(variance)) - HALF_LOG_2PI
    # Dividing leaves a state that was observed without error with no variance at all.
    gain = cross / jnp.where(informs, variance, jnp.inf) if exact else cross * precision
    shift, slope = gain * innovation, innovation * precision
    if (side := observation.side) is not None:
        censored = side != UNCENSORED
        log_tail, tail_slope, share = _tail(innovation, variance, side)
        score, share = jnp.where(censored, log_tail, score), jnp.where(censored, share, 1.0)
        slope = jnp.where(censored & informs, tail_slope, slope)
        shift, gain, precision = cross * slope, gain * share, precision * share
        differs = jnp.where(censored, side * innovation > 0, differs)
    score = jnp.where(informs, score, jnp.where(observation.present & differs, IMPOSSIBLE, 0.0))

    sensitivity = state.sensitivity
    if sensitivity is not None:
        seen = sensitivity.jacobian.T @ loadings
        sensitivity = Sensitivity(
            sensitivity.jacobian - gain @ seen.T,
            sensitivity.score + seen * slope,
            sensitivity.information + symmetric_product(seen * precision, seen.T),
        )
    covariance = state.covariance - symmetric_product(gain, cross.T)
    return Gaussian(state.mean + shift, covariance, sensitivity), score


def _tail(innovation: Any, variance: Any, side: Any) -> tuple[Array, Array, Array]:
    """log Φ(z), its slope in h'm, and its curvature as a share of an exact value's."""
    steepness = side * lax.rsqrt(variance)
    z = -innovation * steepness
    log_tail, hazard = jax.jvp(
        family_named("Normal", "jax").special.log_ndtr, (z,), (jnp.ones_like(z),)
    )
    return log_tail, hazard * steepness, jnp.clip(hazard * (hazard + z), 0.0, 1.0)


def _own_variances(loadings: Matrix, covariance: Matrix) -> Any:
    """The variance that a sum would have if nothing in it cancelled."""
    if isinstance(covariance, Array):
        return jnp.sum(loadings[:, 0] ** 2 * jnp.abs(jnp.diag(covariance)))
    return total(h * h * abs(covariance[i, i]) for (i, _), h in loadings.entries.items())


def collapse(parts: Sequence[Gaussian], weights: Sequence[Any]) -> Gaussian:
    """The Gaussian with a mixture's mean and covariance."""
    if len(parts) == 1:
        return Gaussian(parts[0].mean, parts[0].covariance)
    # Measured from the first part, so that equal parts give exactly themselves.
    first, others = parts[0], list(zip(parts[1:], weights[1:], strict=True))
    mean = total([first.mean, *((part.mean - first.mean) * weight for part, weight in others)])
    covariances = []
    for part, weight in zip(parts, weights, strict=True):
        apart = part.mean - mean
        covariances.append((part.covariance + symmetric_product(apart, apart.T)) * weight)
    return Gaussian(filled(mean), filled(total(covariances)))


def normalised(log_weights: Sequence[Any]) -> tuple[list[Any], Any]:
    """The weights as shares of their sum, and the logarithm of that sum."""
    if len(log_weights) == 1:
        return [1.0], log_weights[0]
    largest = lax.stop_gradient(reduce(jnp.maximum, log_weights))
    weights = [jnp.exp(each - largest) for each in log_weights]
    whole = total(weights)
    return [each / whole for each in weights], largest + log(whole)


def log_shares(log_weights: Sequence[Any]) -> list[Any]:
    """The logarithms of the weights' shares of their sum."""
    whole = normalised(log_weights)[1]
    return [each - whole for each in log_weights]
