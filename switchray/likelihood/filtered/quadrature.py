"""The update for an observation that is not linear and Gaussian: assumed-density filtering.

The observation depends on the state only through k linear predictors, which are standardised to
z ~ N(0, I). The likelihood of the row, and the mean and covariance of z given the row, are

    L = ∫ p(y | z) N(z) dz,    μ = ∫ z p(y | z) N(z) dz / L,    Σ likewise.

These are found by adaptive Gauss-Hermite quadrature (Liu & Pierce 1994), whose nodes are centred
on the posterior mode and scaled by the curvature there. The state then follows z by regression,
and is again taken to be Gaussian (Minka 2001). Vectors and matrices over the predictors are
`ScalarMatrix` [k, 1] and [k, k], whose entries may be arrays [node].
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from switchray.backend.special_functions import log, log1p
from switchray.dynamics.matrices import Algebra, Matrix, choose, sandwich, symmetric_product
from switchray.dynamics.moments import total
from switchray.dynamics.scan import shielded
from switchray.evaluation.scope import Scope
from switchray.likelihood.filtered.kalman import IMPOSSIBLE, Gaussian, Sensitivity

# Nodes along each axis, by the number of predictors. The cost is their product.
ORDERS = {1: 16, 2: 8, 3: 5, 4: 3}
POINTS = 64  # that stand for a Gaussian in predictive distributions and in the check of accuracy
_POINTS_SCALE = 1.5  # they are spread this much wider than it, to reach 3.6 standard deviations

_STARTS = (-6.0, -3.0, -1.5, 1.5, 3.0, 6.0)  # along each axis, should the mean be impossible
_MAX_NEWTON_STEPS = 40
_FIRST_RADIUS = 2.0  # of the trust region, in standard deviations of the prediction
_LEAST_RADIUS = 1e-7  # it shrinks to nothing where the mode is on a kink
_CONVERGED = 1e-8  # the squared distance left to the mode, in posterior standard deviations
_LEAST_CURVATURE = 0.25  # where the posterior is flat, nodes spread twice as wide as the prediction
_ROUNDING = 1e-12  # a relative difference that rounding can explain
_LEAST_COUNT = 1e-6  # stands in for a mean count that earlier rows have pushed to zero

Vector = list[Any]  # [k]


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


def update(state: Gaussian, observation: NonlinearObservation) -> tuple[Gaussian, Array]:
    """The Gaussian with the state's moments given the observation, and its log-density."""
    standard, loadings = _standardised(state, observation.predictors)
    z, weights, score = _posterior_nodes(standard, observation)
    shift, covariance = _moments(standard.deviations(z), weights)
    used = observation.present & (score > IMPOSSIBLE)
    shift = [jnp.where(used, each + standard.mirrored, 0.0) for each in shift]
    reduction = {
        (i, j): jnp.where(used, (i == j) - entry, 0.0) for (i, j), entry in covariance.items()
    }

    def along(vectors: list[Matrix]) -> Matrix:
        return total(vector * each for vector, each in zip(vectors, shift, strict=True))

    def reduced(vectors: list[Matrix]) -> list[Matrix]:
        axes = range(len(vectors))
        return [total(vectors[j] * reduction[min(i, j), max(i, j)] for j in axes) for i in axes]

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
    return after, jnp.where(observation.present, score, 0.0)


def predicted(state: Gaussian, predictors: Predictors) -> tuple[Array, Vector]:
    """Weights [POINTS], and values [POINTS] of each predictor, that stand for its distribution."""
    z, weights = _spread_points(len(predictors.terms))
    return jnp.asarray(weights), _standardised(state, predictors)[0].at(list(z))


def discrepancy(state: Gaussian, observation: NonlinearObservation) -> Array:
    """The total variation distance between the posterior of z and the Gaussian that replaces it.

    It is estimated by importance sampling from both the prediction and that Gaussian, so it also
    shows mass that the quadrature has missed, such as a second mode.
    """
    standard, _ = _standardised(state, observation.predictors)
    nodes, weights, score = _posterior_nodes(standard, observation)
    mean, entries = _moments(nodes, weights)
    algebra = Algebra(len(mean), dense=False)
    covariance = algebra.matrix(entries, symmetric=True)
    inverse_root = _orthonormal(_axes(algebra), covariance, lambda _, variance: variance**-0.5)
    points = list(_spread_points(len(mean))[0])
    fitted = _moved(mean, [covariance @ each for each in inverse_root], points)
    z = [jnp.concatenate(both) for both in zip(points, fitted, strict=True)]

    apart = algebra.vector(dict(enumerate(z))) - algebra.vector(dict(enumerate(mean)))
    distance = total((each.T @ apart)[0, 0] ** 2 for each in inverse_root)
    log_peak = total(log(each[i, 0]) for i, each in enumerate(inverse_root))
    log_density = observation.log_density(observation.predictors.scope, standard.at(z))
    exact = jnp.exp(_or_impossible(log_density) - _squared(z) / 2 - score)
    wide = 2 * _POINTS_SCALE**2
    proposal = jnp.exp(-_squared(z) / wide) + jnp.exp(log_peak - distance / wide)
    ratios = abs(exact - jnp.exp(log_peak - distance / 2)) / proposal
    variation = jnp.nan_to_num(jnp.mean(ratios) * _POINTS_SCALE ** len(mean), nan=1.0)
    return jnp.where(observation.present, jnp.minimum(variation, 1.0), 0.0)


def _standardised(state: Gaussian, predictors: Predictors) -> tuple[_Standardised, list[Matrix]]:
    """The predictors in terms of w, and the loadings of w on the state."""
    centre, given = predictors.at(state.mean), [loadings for _, loadings in predictors.terms]

    def inverse_sd(index: int, variance: Any) -> Any:
        own = sandwich(given[index].T, state.covariance)[0, 0]
        known = variance <= (_ROUNDING * centre[index]) ** 2 + _ROUNDING * abs(own)
        return jnp.where(known, 0.0, lax.rsqrt(jnp.where(known, 1.0, variance)))

    loadings = _orthonormal(given, state.covariance, inverse_sd)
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
        return observation.log_density(fixed_scope, fixed.at(z)) - _squared(z) / 2

    mode, root = _mode(log_posterior, len(standard.centre), observation.present)
    nodes, log_weights = _gauss_hermite(len(mode))
    z = _moved(mode, root, list(nodes))
    values = standard.at(z)
    if observation.reverse:
        used = observation.present & jnp.isfinite(log_posterior(z))
        scalars = {key: value for key, value in scope.values.items() if not jnp.ndim(value)}
        scope = scope.with_values(shielded(Scope(scalars), used).values)
        values = choose(used, values, _fixed(values))
    terms = _or_impossible(observation.log_density(scope, values)) - _squared(z) / 2 + log_weights
    largest = lax.stop_gradient(terms.max())
    weights = jnp.exp(terms - largest)
    volume = total(log(each[i, 0]) for i, each in enumerate(root))
    score = _or_impossible(largest + log(weights.sum()) + volume)
    return z, weights / weights.sum(), score


class _Newton(NamedTuple):
    z: Vector
    value: Array
    step: Vector
    decrement: Array  # Newton's, squared
    root: list[Matrix]  # the columns of R, where R R' is the inverse of the curvature


def _mode(
    log_posterior: Callable[[Vector], Array], size: int, wanted: Any
) -> tuple[Vector, list[Matrix]]:
    """The mode, and a root of the covariance there, by Newton's method in a trust region."""
    algebra = Algebra(size, dense=False)

    def expansion(z: Vector) -> _Newton:
        def slopes(z: Vector) -> tuple[Vector, tuple[Array, Vector]]:
            value, gradient = jax.value_and_grad(log_posterior)(z)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(z)
        entries = {(i, j): -hessian[i][j] for j in range(size) for i in range(j + 1)}
        root = _orthonormal(
            _axes(algebra),
            algebra.matrix(entries, symmetric=True),
            lambda _, curvature: lax.rsqrt(jnp.fmax(curvature, _LEAST_CURVATURE)),
        )
        whitened = [(each.T @ algebra.vector(dict(enumerate(gradient))))[0, 0] for each in root]
        return _Newton(z, value, _moved([0.0] * size, root, whitened), _squared(whitened), root)

    def unfinished(search: tuple[_Newton, Array, Array]) -> Array:
        best, radius, steps = search
        going = (best.decrement > _CONVERGED) & (radius > _LEAST_RADIUS)
        return (steps == 0) | (wanted & going & (steps < _MAX_NEWTON_STEPS))

    def improve(search: tuple[_Newton, Array, Array]) -> tuple[_Newton, Array, Array]:
        best, radius, steps = search
        length = jnp.sqrt(_squared(best.step))
        share = jnp.minimum(1.0, radius / length)
        trial = expansion([z + share * step for z, step in zip(best.z, best.step, strict=True)])
        better = (trial.value >= best.value) | (steps == 0)
        radius = jnp.where(better, jnp.maximum(radius, 2 * share * length), share * length / 4)
        return choose(better, trial, best), radius, steps + 1

    starts = np.vstack([np.zeros(size), *(each * np.eye(size) for each in _STARTS)])
    start = jnp.asarray(starts)[jnp.argmax(_or_impossible(log_posterior(list(starts.T))))]
    # The first pass takes a step of zero, so that the expansion is compiled only once.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(expansion, list(start)))
    first = nothing._replace(z=list(start)), jnp.asarray(_FIRST_RADIUS), jnp.asarray(0)
    best = lax.while_loop(unfinished, improve, first)[0]
    return best.z, jax.tree.map(jnp.nan_to_num, best.root)


def _orthonormal(
    vectors: Sequence[Matrix], metric: Matrix, inverse_norm: Callable[[int, Any], Any]
) -> list[Matrix]:
    """Gram-Schmidt in the inner product u' metric v. `inverse_norm` takes (index, u' metric u)."""
    found: list[Matrix] = []
    for index, vector in enumerate(vectors):
        for earlier in found:
            vector = vector - earlier * (earlier.T @ (metric @ vector))[0, 0]
        found.append(vector * inverse_norm(index, sandwich(vector.T, metric)[0, 0]))
    return found


def _moments(values: Vector, weights: Array) -> tuple[Vector, dict[tuple[int, int], Any]]:
    """The mean, and the upper triangle of the covariance."""
    mean = [jnp.sum(weights * each) for each in values]
    apart = [each - centre for each, centre in zip(values, mean, strict=True)]
    pairs = ((i, j) for j in range(len(values)) for i in range(j + 1))
    return mean, {(i, j): jnp.sum(weights * apart[i] * apart[j]) for i, j in pairs}


def _moved(centre: Vector, columns: list[Matrix], coordinates: Vector) -> Vector:
    shift = total(column * each for column, each in zip(columns, coordinates, strict=True))
    return [each + shift[i, 0] for i, each in enumerate(centre)]


def _axes(algebra: Algebra) -> list[Matrix]:
    return [algebra.vector({i: 1.0}) for i in range(algebra.size)]


def _squared(vector: Vector) -> Any:
    return total(each * each for each in vector)


def _or_impossible(log_density: Array) -> Array:
    """Where a distribution's arguments are undefined, the value counts as impossible."""
    return jnp.where(log_density > IMPOSSIBLE, log_density, IMPOSSIBLE)


def _fixed(tree: Any) -> Any:
    def stop(value: Any) -> Any:
        return lax.stop_gradient(value) if isinstance(value, Array) else value

    if isinstance(tree, dict):  # a scope's keys cannot be sorted, as JAX would
        return {key: _fixed(value) for key, value in tree.items()}
    return jax.tree.map(stop, tree)


@cache
def _gauss_hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes [k, node], and the logarithms of their weights divided by exp(-|node|² / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(ORDERS[size])
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    grid = np.array(list(product(range(len(nodes)), repeat=size))).T
    return nodes[grid], log_weights[grid].sum(axis=0)


@cache
def _spread_points(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points [k, POINTS] of a widened Gaussian, and the weights that make them standard."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(size, scramble=False).random(POINTS).T + 0.5 / POINTS
    points = _POINTS_SCALE * ndtri(uniform)
    weights = np.exp(-(1 - _POINTS_SCALE**-2) * (points**2).sum(axis=0) / 2)
    return points, weights / weights.sum()
