"""The update for an observation that is not linear and Gaussian: assumed-density filtering.

The observation depends on the state only through k linear predictors, which are standardised to
z ~ N(0, I). The likelihood of the row, and the mean and covariance of z given the row, are

    L = ∫ p(y | z) N(z) dz,    μ = ∫ z p(y | z) N(z) dz / L,    Σ likewise.

These are found by adaptive Gauss-Hermite quadrature. The state then follows z by regression, and
is again taken to be Gaussian (Minka 2001). A vector over the predictors is a list [k], whose
entries may be arrays [node].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from switchray.backend.special_functions import log, log1p
from switchray.dynamics.matrices import Algebra, Matrix, choose, sandwich, symmetric_product
from switchray.dynamics.moments import total
from switchray.evaluation.scope import Scope
from switchray.evaluation.shielding import shielded
from switchray.likelihood.filtered.gauss_hermite import (
    POINTS_SCALE,
    Vector,
    adaptive_nodes,
    axes,
    moved,
    or_impossible,
    orthonormal,
    spread_points,
    squared,
)
from switchray.likelihood.filtered.kalman import IMPOSSIBLE, Gaussian, Sensitivity

_ROUNDING = 1e-12  # a relative difference that rounding can explain
_LEAST_COUNT = 1e-6  # stands in for a mean count that earlier rows have pushed to zero


class Predictors(NamedTuple):
    """The linear predictors of one measurement."""

    terms: list[tuple[Any, Matrix]]  # each is offset + loadings' state
    # Whether the only predictor counts individuals. It is then taken to be log-normal, with the
    # same mean and variance, since a Gaussian near zero would allow negative counts.
    positive: bool
    scope: Scope  # of the row, in which the measurement is evaluated

    def at(self, state: Matrix) -> Vector:
        """Their values at a state [state, 1]."""
        return [offset + (loadings.T @ state)[0, 0] for offset, loadings in self.terms]


class NonlinearObservation(NamedTuple):
    """An observed value, whose log-density is any function of the predictors."""

    predictors: Predictors
    log_density: Callable[[Scope, Vector], Array]
    present: Any
    reverse: bool  # whether gradients are taken in reverse mode


class _Standardised(NamedTuple):
    """predictors = centre + factor w, where w = loadings' (state - mean) has unit covariance."""

    centre: Vector
    factor: list[Vector]  # lower triangular
    variation: Any = None  # the coefficient of variation of a log-normal predictor
    mirrored: Any = 0.0  # how far in w its mean was moved to make it positive

    def deviations(self, z: Vector) -> Vector:
        """w, which is z itself unless the predictor is log-normal."""
        if self.variation is None:
            return z
        variance = log1p(self.variation**2)
        return [(jnp.exp(jnp.sqrt(variance) * z[0] - variance / 2) - 1) / self.variation]

    def at(self, z: Vector) -> Vector:
        """The predictors."""
        w = self.deviations(z)
        return [
            centre + total(entry * each for entry, each in zip(row, w, strict=False))
            for centre, row in zip(self.centre, self.factor, strict=True)
        ]


class Posterior(NamedTuple):
    """The standardised predictors given an observation, as weighted nodes."""

    standard: _Standardised
    loadings: list[Matrix]  # of w on the state
    z: Vector
    weights: Array  # [node]
    score: Array  # the observation's log-density


def posterior(state: Gaussian, observation: NonlinearObservation) -> Posterior:
    """Condition the predictors on the observation."""
    standard, loadings = _standardised(state, observation.predictors)
    return Posterior(standard, loadings, *_posterior_nodes(standard, observation))


def update(state: Gaussian, found: Posterior, present: Any) -> tuple[Gaussian, Array]:
    """The Gaussian with the state's moments given the observation, and its log-density."""
    standard, loadings, z, weights, score = found
    shift, covariance = _moments(standard.deviations(z), weights)
    used = present & (score > IMPOSSIBLE)
    shift = [jnp.where(used, each + standard.mirrored, 0.0) for each in shift]
    reduction = {
        (i, j): jnp.where(used, (i == j) - entry, 0.0) for (i, j), entry in covariance.items()
    }

    def along(vectors: list[Matrix]) -> Matrix:
        return total(vector * each for vector, each in zip(vectors, shift, strict=True))

    def reduced(vectors: list[Matrix]) -> list[Matrix]:
        places = range(len(vectors))
        return [total(vectors[j] * reduction[min(i, j), max(i, j)] for j in places) for i in places]

    def quadratic(vectors: list[Matrix]) -> Matrix:
        pairs = zip(reduced(vectors), vectors, strict=True)
        return total(symmetric_product(left, right.T) for left, right in pairs)

    gains = [state.covariance @ each for each in loadings]
    sensitivity = state.sensitivity
    if sensitivity is not None:
        seen = [sensitivity.jacobian.T @ each for each in loadings]
        lost = total(gain @ each.T for gain, each in zip(reduced(gains), seen, strict=True))
        sensitivity = Sensitivity(
            sensitivity.jacobian - lost,
            sensitivity.score + along(seen),
            sensitivity.information + quadratic(seen),
        )
    after = Gaussian(state.mean + along(gains), state.covariance - quadratic(gains), sensitivity)
    return after, jnp.where(present, score, 0.0)


def predicted(state: Gaussian, predictors: Predictors) -> tuple[Array, Vector]:
    """Weights [POINTS], and values [POINTS] of each predictor, that stand for its distribution."""
    z, weights = spread_points(len(predictors.terms))
    return jnp.asarray(weights), _standardised(state, predictors)[0].at(list(z))


def discrepancy(found: Posterior, observation: NonlinearObservation) -> Array:
    """The total variation distance between the posterior of z and the Gaussian that replaces it.

    It is estimated by importance sampling from both the prediction and that Gaussian, so it also
    shows mass that the quadrature has missed, such as a second mode.
    """
    standard, _, nodes, weights, score = found
    mean, entries = _moments(nodes, weights)
    algebra = Algebra(len(mean), dense=False)
    covariance = algebra.matrix(entries, symmetric=True)
    inverse_root = orthonormal(axes(algebra), covariance, lambda _, variance: variance**-0.5)
    points = list(spread_points(len(mean))[0])
    fitted = moved(mean, [covariance @ each for each in inverse_root], points)
    z = [jnp.concatenate(both) for both in zip(points, fitted, strict=True)]

    apart = algebra.vector(dict(enumerate(z))) - algebra.vector(dict(enumerate(mean)))
    distance = total((each.T @ apart)[0, 0] ** 2 for each in inverse_root)
    log_peak = total(log(each[i, 0]) for i, each in enumerate(inverse_root))
    log_density = observation.log_density(observation.predictors.scope, standard.at(z))
    exact = jnp.exp(or_impossible(log_density) - squared(z) / 2 - score)
    wide = 2 * POINTS_SCALE**2
    proposal = jnp.exp(-squared(z) / wide) + jnp.exp(log_peak - distance / wide)
    ratios = abs(exact - jnp.exp(log_peak - distance / 2)) / proposal
    variation = jnp.nan_to_num(jnp.mean(ratios) * POINTS_SCALE ** len(mean), nan=1.0)
    return jnp.where(observation.present, jnp.minimum(variation, 1.0), 0.0)


def _standardised(state: Gaussian, predictors: Predictors) -> tuple[_Standardised, list[Matrix]]:
    """The predictors in terms of w, and the loadings of w on the state."""
    centre, given = predictors.at(state.mean), [loadings for _, loadings in predictors.terms]

    def inverse_sd(index: int, variance: Any) -> Any:
        own = sandwich(given[index].T, state.covariance)[0, 0]
        known = variance <= (_ROUNDING * centre[index]) ** 2 + _ROUNDING * abs(own)
        return jnp.where(known, 0.0, lax.rsqrt(jnp.where(known, 1.0, variance)))

    loadings = orthonormal(given, state.covariance, inverse_sd)
    factor = [
        [(loading.T @ (state.covariance @ each))[0, 0] for each in loadings[: index + 1]]
        for index, loading in enumerate(given)
    ]
    if not predictors.positive:
        return _Standardised(centre, factor), loadings
    # Near an extinction an update can leave the mean below zero, from where it would run away.
    mean, sd = jnp.maximum(abs(centre[0]), _LEAST_COUNT), factor[0][0]
    mirrored = (mean - centre[0]) / jnp.where(sd > 0, sd, jnp.inf)
    return _Standardised([mean], factor, jnp.maximum(sd / mean, _LEAST_COUNT), mirrored), loadings


def _posterior_nodes(
    standard: _Standardised, observation: NonlinearObservation
) -> tuple[Vector, Array, Array]:
    """The nodes z, their posterior weights [node], and the observation's log-density."""
    scope = observation.predictors.scope
    # The integrals hardly depend on where the nodes lie, so no gradient flows through their place.
    fixed_scope, fixed = scope.with_values(_fixed(dict(scope.values))), _fixed(standard)

    def log_posterior(z: Vector) -> Array:
        return observation.log_density(fixed_scope, fixed.at(z)) - squared(z) / 2

    z, log_weights = adaptive_nodes(log_posterior, len(standard.centre), observation.present)
    values = standard.at(z)
    if observation.reverse:
        used = observation.present & jnp.isfinite(log_posterior(z))
        scalars = {key: value for key, value in scope.values.items() if not jnp.ndim(value)}
        scope = scope.with_values(shielded(Scope(scalars), used).values)
        values = choose(used, values, _fixed(values))
    terms = or_impossible(observation.log_density(scope, values)) - squared(z) / 2 + log_weights
    largest = lax.stop_gradient(terms.max())
    weights = jnp.exp(terms - largest)
    score = or_impossible(largest + log(weights.sum()))
    return z, weights / weights.sum(), score


def _moments(values: Vector, weights: Array) -> tuple[Vector, dict[tuple[int, int], Any]]:
    """The mean, and the upper triangle of the covariance."""
    mean = [jnp.sum(weights * each) for each in values]
    apart = [each - centre for each, centre in zip(values, mean, strict=True)]
    pairs = ((i, j) for j in range(len(values)) for i in range(j + 1))
    return mean, {(i, j): jnp.sum(weights * apart[i] * apart[j]) for i, j in pairs}


def _fixed(tree: Any) -> Any:
    def stop(value: Any) -> Any:
        return lax.stop_gradient(value) if isinstance(value, Array) else value

    if isinstance(tree, dict):  # a scope's keys cannot be sorted, as JAX would
        return {key: _fixed(value) for key, value in tree.items()}
    return jax.tree.map(stop, tree)
