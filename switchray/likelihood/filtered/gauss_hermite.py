"""Adaptive Gauss-Hermite quadrature in a few dimensions (Liu & Pierce 1994).

An integrand exp(g(z)) has its mode at μ, where R R' is the inverse of the curvature of -g. The
nodes u of the rule for a standard normal are moved to z = μ + R u, which makes the rule exact for a
Gaussian times a polynomial. A vector is a list [k], whose entries may be arrays [node].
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

from switchray.backend.special_functions import log
from switchray.dynamics.matrices import Algebra, Matrix, choose, sandwich
from switchray.dynamics.moments import total
from switchray.likelihood.filtered.kalman import IMPOSSIBLE

# Nodes along each axis, by the number of predictors. The cost is their product.
ORDERS = {1: 16, 2: 8, 3: 5, 4: 3}
POINTS = 64  # that stand for a Gaussian in predictive distributions and in the check of accuracy
POINTS_SCALE = 1.5  # they are spread this much wider than it, to reach 3.6 standard deviations

_STARTS = (-6.0, -3.0, -1.5, 1.5, 3.0, 6.0)  # along each axis, should the mean be impossible
_MAX_NEWTON_STEPS = 40
_FIRST_RADIUS = 2.0  # of the trust region, in standard deviations of the prediction
_LEAST_RADIUS = 1e-7  # it shrinks to nothing where the mode is on a kink
_CONVERGED = 1e-8  # the squared distance left to the mode, in posterior standard deviations
_LEAST_CURVATURE = 0.25  # where the posterior is flat, nodes spread twice as wide as the prediction

Vector = list[Any]  # [k]


def adaptive_nodes(
    log_integrand: Callable[[Vector], Array], size: int, wanted: Any
) -> tuple[Vector, Array]:
    """The nodes z, and log-weights [node] for ∫ exp(g(z)) dz / (2π)^(k/2).

    The mode is sought only in the lanes where it is `wanted`.
    """
    mode, root = _mode(log_integrand, size, wanted)
    nodes, log_weights = _gauss_hermite(size)
    volume = total(log(each[i, 0]) for i, each in enumerate(root))
    return moved(mode, root, list(nodes)), log_weights + volume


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
        root = orthonormal(
            axes(algebra),
            algebra.matrix(entries, symmetric=True),
            lambda _, curvature: lax.rsqrt(jnp.fmax(curvature, _LEAST_CURVATURE)),
        )
        whitened = [(each.T @ algebra.vector(dict(enumerate(gradient))))[0, 0] for each in root]
        return _Newton(z, value, moved([0.0] * size, root, whitened), squared(whitened), root)

    def unfinished(search: tuple[_Newton, Array, Array]) -> Array:
        best, radius, steps = search
        going = (best.decrement > _CONVERGED) & (radius > _LEAST_RADIUS)
        return (steps == 0) | (wanted & going & (steps < _MAX_NEWTON_STEPS))

    def improve(search: tuple[_Newton, Array, Array]) -> tuple[_Newton, Array, Array]:
        best, radius, steps = search
        length = jnp.sqrt(squared(best.step))
        share = jnp.minimum(1.0, radius / length)
        trial = expansion([z + share * step for z, step in zip(best.z, best.step, strict=True)])
        better = (trial.value >= best.value) | (steps == 0)
        radius = jnp.where(better, jnp.maximum(radius, 2 * share * length), share * length / 4)
        return choose(better, trial, best), radius, steps + 1

    starts = np.vstack([np.zeros(size), *(each * np.eye(size) for each in _STARTS)])
    start = jnp.asarray(starts)[jnp.argmax(or_impossible(log_posterior(list(starts.T))))]
    # The first pass takes a step of zero, so that the expansion is compiled only once.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(expansion, list(start)))
    first = nothing._replace(z=list(start)), jnp.asarray(_FIRST_RADIUS), jnp.asarray(0)
    best = lax.while_loop(unfinished, improve, first)[0]
    return best.z, jax.tree.map(jnp.nan_to_num, best.root)


def orthonormal(
    vectors: Sequence[Matrix], metric: Matrix, inverse_norm: Callable[[int, Any], Any]
) -> list[Matrix]:
    """Gram-Schmidt in the inner product u' metric v. `inverse_norm` takes (index, u' metric u)."""
    found: list[Matrix] = []
    for index, vector in enumerate(vectors):
        for earlier in found:
            vector = vector - earlier * (earlier.T @ (metric @ vector))[0, 0]
        found.append(vector * inverse_norm(index, sandwich(vector.T, metric)[0, 0]))
    return found


def moved(centre: Vector, columns: list[Matrix], coordinates: Vector) -> Vector:
    """The centre plus each column [k, 1] times its coordinate."""
    shift = total(column * each for column, each in zip(columns, coordinates, strict=True))
    return [each + shift[i, 0] for i, each in enumerate(centre)]


def axes(algebra: Algebra) -> list[Matrix]:
    """The unit vectors [k, 1]."""
    return [algebra.vector({i: 1.0}) for i in range(algebra.size)]


def squared(vector: Vector) -> Any:
    """The squared length."""
    return total(each * each for each in vector)


def or_impossible(log_density: Array) -> Array:
    """Where a distribution's arguments are undefined, the value counts as impossible."""
    return jnp.where(log_density > IMPOSSIBLE, log_density, IMPOSSIBLE)


@cache
def _gauss_hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes [k, node], and the logarithms of their weights divided by exp(-|node|² / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(ORDERS[size])
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    grid = np.array(list(product(range(len(nodes)), repeat=size))).T
    return nodes[grid], log_weights[grid].sum(axis=0)


@cache
def spread_points(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points [k, POINTS] of a widened Gaussian, and the weights that make them standard."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(size, scramble=False).random(POINTS).T + 0.5 / POINTS
    points = POINTS_SCALE * ndtri(uniform)
    weights = np.exp(-(1 - POINTS_SCALE**-2) * (points**2).sum(axis=0) / 2)
    return points, weights / weights.sum()
