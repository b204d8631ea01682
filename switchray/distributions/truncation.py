"""A prior cut to `min` and `max`, and renormalised for each value of its arguments."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from switchray.distributions.quantiles import quantile
from switchray.evaluation.scope import Backend

_FARTHEST = 37.0  # standard deviations; the normal tail underflows beyond


def limits(family: str, bounds: list[Any], arguments: list[Any], backend: Backend) -> list[Any]:
    """The values of `z` at which the prior's quantile meets the bounds."""
    from switchray.distributions.priors import normal_score

    def limit(bound: Any) -> Any:
        if isinstance(bound, float) and math.isinf(bound):
            return bound
        if backend == "numpy" or all(isinstance(each, float) for each in (bound, *arguments)):
            return normal_score(family, bound, arguments).clip(-_FARTHEST, _FARTHEST)
        return _solved(family, bound, arguments)

    return [limit(bound) for bound in bounds]


def log_share(low: Any, high: Any) -> np.ndarray:
    """Of a standard normal between these limits."""
    with np.errstate(all="ignore"):
        return np.log(np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)))


def _solved(family: str, bound: Any, arguments: list[Any]) -> Any:
    """By bisection, since JAX lacks most inverses. A last Newton step carries the gradient."""
    import jax
    import jax.numpy as jnp

    frozen = [
        each if isinstance(each, float) else jax.lax.stop_gradient(each) for each in arguments
    ]

    def halve(index: Any, z: Any) -> Any:
        below = quantile(family, z, frozen, "jax") < bound
        return z + jnp.where(below, _FARTHEST, -_FARTHEST) * 0.5 ** (index + 1)

    shape = jnp.broadcast_shapes(*map(jnp.shape, arguments))
    rough = jax.lax.fori_loop(0, 40, halve, jnp.zeros(shape))
    inside = jnp.abs(rough) < _FARTHEST - 1
    z = jnp.where(inside, rough, 0.0)
    _, slope = jax.jvp(lambda z: quantile(family, z, frozen, "jax"), (z,), (jnp.ones(shape),))
    step = (bound - quantile(family, z, arguments, "jax")) / jnp.where(slope > 0, slope, jnp.inf)
    return rough + jnp.where(inside, step, 0.0)
