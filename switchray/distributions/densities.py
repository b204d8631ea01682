"""Log-densities of observations, and draws from them.

NumPyro's own would do, but for speed (see `special`). Arguments outside their domain give NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from switchray.backend.special_functions import log, log1p, log_rising, x_log_y
from switchray.spec.families import FAMILIES

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# A mean count that is zero in theory can come out just below it.
_ROUNDING = 1e-7


def _valid(condition: Any, value: Any) -> Array:
    return jnp.where(condition, value, jnp.nan)


def _normal(y: Array, loc: Array, scale: Array) -> Array:
    return -0.5 * ((y - loc) / scale) ** 2 - log(scale) - HALF_LOG_2PI


def normal_by_variance(y: Array, loc: Array, variance: Array) -> Array:
    return -0.5 * ((y - loc) ** 2 / variance + log(variance)) - HALF_LOG_2PI


def _student_t(y: Array, df: Array, loc: Array, scale: Array) -> Array:
    kernel = -0.5 * (df + 1) * log1p(((y - loc) / scale) ** 2 / df)
    return kernel + log_rising(df / 2, 0.5) - log(scale * jnp.sqrt(df * math.pi))


def _negative_binomial(y: Array, mean: Array, size: Array) -> Array:
    kernel = x_log_y(y, mean / (mean + size)) - size * log1p(mean / size)
    return _valid((mean > -_ROUNDING) & (size > 0), kernel + log_rising(size, y))


def _binomial(y: Array, count: Array, probs: Array) -> Array:
    kernel = x_log_y(y, probs) + x_log_y(count - y, 1 - probs)
    possible = (y <= count) & (probs > -_ROUNDING) & (probs < 1 + _ROUNDING)
    return _valid(possible, kernel + log_rising(count - y + 1, y))


def _gamma(y: Array, shape: Array, rate: Array) -> Array:
    kernel = shape * log(rate) + (shape - 1) * log(y) - rate * y
    return _valid(shape > 0, kernel + log_rising(shape, 1 - shape))


def _beta(y: Array, a: Array, b: Array) -> Array:
    kernel = x_log_y(a - 1, y) + x_log_y(b - 1, 1 - y)
    return _valid((a > 0) & (b > 0), kernel + log_rising(a, b) + log_rising(b, 1 - b))


# Each leaves out `data_term`.
LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "Normal": _normal,
    "LogNormal": lambda y, loc, scale: _normal(log(y), loc, scale) - log(y),
    "StudentT": _student_t,
    "Cauchy": lambda y, loc, scale: -log(math.pi * scale * (1 + ((y - loc) / scale) ** 2)),
    "Laplace": lambda y, loc, scale: -jnp.abs(y - loc) / scale - log(2 * scale),
    "Exponential": lambda y, rate: log(rate) - rate * y,
    "Gamma": _gamma,
    "Beta": _beta,
    "Poisson": lambda y, rate: _valid(rate > -_ROUNDING, x_log_y(y, rate) - rate),
    "NegativeBinomial2": _negative_binomial,
    "Binomial": _binomial,
    "Bernoulli": lambda y, probs: _binomial(y, jnp.ones(()), probs),
}


def data_term(family: str, y: np.ndarray) -> np.ndarray:
    """The part of a log-density that no parameter affects, kept out of the solver's loop."""
    return -gammaln(y + 1) if FAMILIES[family].observed == "count" else 0.0 * y


def placeholder(family: str) -> float:
    """A value that the family can score, to stand in for a missing one before it is masked."""
    return 0.0 if FAMILIES[family].observed in ("count", "binary") else 0.5


def _poisson_draw(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    rate = np.where((rate < 0) & (rate > -_ROUNDING), 0.0, rate)
    usable = (rate >= 0) & (rate < 1e18)
    return np.where(usable, rng.poisson(np.where(usable, rate, 0.0)), np.nan)


def _binomial_draw(rng: np.random.Generator, count: np.ndarray, probs: np.ndarray) -> np.ndarray:
    usable = (count >= 0) & (count < 1e18) & (probs > -_ROUNDING) & (probs < 1 + _ROUNDING)
    trials = np.where(usable, np.round(count), 0).astype(np.int64)
    return np.where(usable, rng.binomial(trials, np.where(usable, probs, 0).clip(0, 1)), np.nan)


def _positive(value: np.ndarray) -> np.ndarray:
    return np.where(value > 0, value, np.nan)


def _spread(scale: np.ndarray) -> np.ndarray:
    return np.where(scale >= 0, scale, np.nan)


_DRAWS: dict[str, Callable[..., np.ndarray]] = {
    "Normal": lambda rng, loc, scale: loc + _spread(scale) * rng.standard_normal(loc.shape),
    "LogNormal": lambda rng, loc, scale: np.exp(_DRAWS["Normal"](rng, loc, scale)),
    "StudentT": lambda rng, df, loc, scale: loc + _spread(scale) * rng.standard_t(_positive(df)),
    "Cauchy": lambda rng, loc, scale: loc + _spread(scale) * rng.standard_cauchy(loc.shape),
    "Laplace": lambda rng, loc, scale: loc + _spread(scale) * rng.laplace(size=loc.shape),
    "Exponential": lambda rng, rate: rng.standard_exponential(rate.shape) / _positive(rate),
    "Gamma": lambda rng, shape, rate: rng.standard_gamma(_positive(shape)) / _positive(rate),
    "Beta": lambda rng, a, b: rng.beta(_positive(a), _positive(b)),
    "Poisson": _poisson_draw,
    "NegativeBinomial2": lambda rng, mean, size: _poisson_draw(
        rng, mean * _DRAWS["Gamma"](rng, size, size)
    ),
    "Binomial": _binomial_draw,
    "Bernoulli": lambda rng, probs: _binomial_draw(rng, np.ones_like(probs), probs),
}


def draw(family: str, arguments: tuple[np.ndarray, ...], rng: np.random.Generator) -> np.ndarray:
    """One observation for each element of the arguments; NaN where they are invalid."""
    with np.errstate(all="ignore"):
        return _DRAWS[family](rng, *np.broadcast_arrays(*arguments))
