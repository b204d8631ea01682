"""Each prior as a monotone function of a standard normal `z`, in NumPy or in JAX.

Written in terms of `z` and not of a probability, so that both tails keep their precision.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.special

from switchray.errors import FitError
from switchray.evaluation.scope import Backend

_TABLE = np.linspace(-12, 12, 4097)


def quantile(family: str, z: Any, arguments: list[Any], backend: Backend = "numpy") -> Any:
    with np.errstate(all="ignore"):
        return _quantiles(backend)[family](z, *arguments)


@cache
def _quantiles(backend: Backend) -> dict[str, Callable[..., Any]]:
    xp: Any = np
    special: Any = scipy.special
    if backend == "jax":
        import jax.numpy as xp
        import jax.scipy.special as special
    cdf, log_cdf = special.ndtr, special.log_ndtr

    def symmetric(upper_half: Callable[[Any], Any], z: Any) -> Any:
        sign = xp.where(z < 0, -1.0, 1.0)
        return sign * upper_half(sign * z)

    def standardised(bound: Any, loc: Any, scale: Any) -> Any:
        # An infinite bound must stay out of the arithmetic, or gradients become NaN.
        return bound if isinstance(bound, float) and math.isinf(bound) else (bound - loc) / scale

    def truncated_normal(z: Any, loc: Any, scale: Any, low: Any, high: Any) -> Any:
        a, b = standardised(low, loc, scale), standardised(high, loc, scale)
        mass = xp.where(a > 0, cdf(-a) - cdf(-b), cdf(b) - cdf(a))
        below, above = cdf(a) + cdf(z) * mass, cdf(-b) + cdf(-z) * mass
        sign = xp.where(below < above, 1.0, -1.0)
        return loc + scale * sign * special.ndtri(xp.where(below < above, below, above))

    def truncated_cauchy(z: Any, loc: Any, scale: Any, low: Any, high: Any) -> Any:
        a, b = (xp.arctan(standardised(bound, loc, scale)) for bound in (low, high))
        return loc + scale * xp.tan(a + cdf(z) * (b - a))

    def shaped(function: Callable[..., np.ndarray], z: Any, *shapes: Any) -> Any:
        return function(z, *shapes) if backend == "numpy" else _interpolated(function, z, shapes)

    def gamma(z: Any, shape: Any) -> Any:
        return xp.exp(shaped(_log_gamma, z, shape))

    return {
        "Normal": lambda z, loc, scale: loc + scale * z,
        "LogNormal": lambda z, loc, scale: xp.exp(loc + scale * z),
        "StudentT": lambda z, df, loc, scale: loc + scale * xp.sinh(shaped(_asinh_t, z, df)),
        "Cauchy": lambda z, loc, scale: (
            loc + scale * symmetric(lambda z: 1 / xp.tan(math.pi * cdf(-z)), z)
        ),
        "Laplace": lambda z, loc, scale: (
            loc + scale * symmetric(lambda z: -math.log(2) - log_cdf(-z), z)
        ),
        "Logistic": lambda z, loc, scale: loc + scale * (log_cdf(z) - log_cdf(-z)),
        "Gumbel": lambda z, loc, scale: loc - scale * xp.log(-log_cdf(z)),
        "TruncatedNormal": truncated_normal,
        "TruncatedCauchy": truncated_cauchy,
        "HalfNormal": lambda z, scale: -scale * special.ndtri(cdf(-z) / 2),
        "HalfCauchy": lambda z, scale: (
            scale * xp.sin(math.pi / 2 * cdf(z)) / xp.sin(math.pi / 2 * cdf(-z))
        ),
        "Uniform": lambda z, low, high: low + (high - low) * cdf(z),
        "LogUniform": lambda z, low, high: low * xp.exp(xp.log(high / low) * cdf(z)),
        "Exponential": lambda z, rate: -log_cdf(-z) / rate,
        "Gamma": lambda z, shape, rate: gamma(z, shape) / rate,
        "InverseGamma": lambda z, shape, rate: rate / gamma(-z, shape),
        "Chi2": lambda z, df: 2 * gamma(z, df / 2),
        "Beta": lambda z, a, b: special.expit(shaped(_logit_beta, z, a, b)),
        "Weibull": lambda z, scale, shape: scale * (-log_cdf(-z)) ** (1 / shape),
        "Pareto": lambda z, scale, alpha: scale * xp.exp(-log_cdf(-z) / alpha),
    }


# The families without a closed form, each on a scale on which it is nearly straight in z.


def _log_gamma(z: np.ndarray, shape: Any) -> np.ndarray:
    tail = scipy.special.ndtr(-np.abs(z))
    lower, upper = scipy.special.gammaincinv(shape, tail), scipy.special.gammainccinv(shape, tail)
    return np.log(np.maximum(np.where(z < 0, lower, upper), 1e-300))


def _asinh_t(z: np.ndarray, df: Any) -> np.ndarray:
    return -np.sign(z) * np.arcsinh(scipy.special.stdtrit(df, scipy.special.ndtr(-np.abs(z))))


def _logit_beta(z: np.ndarray, a: Any, b: Any) -> np.ndarray:
    near, far = np.where(z < 0, a, b), np.where(z < 0, b, a)
    distance = scipy.special.betaincinv(near, far, scipy.special.ndtr(-np.abs(z)))
    return np.where(z < 0, 1, -1) * scipy.special.logit(distance.clip(1e-300, 1 - 1e-16))


def _interpolated(function: Callable[..., np.ndarray], z: Any, shapes: tuple[Any, ...]) -> Any:
    """JAX has no inverse of these distribution functions, so a cubic spline stands in."""
    import jax.numpy as jnp

    if not all(isinstance(shape, int | float) for shape in shapes):
        raise FitError(
            "The shape of a Gamma, Beta, Chi2 or StudentT prior depends on another parameter, "
            "which this method cannot differentiate; use `smc`, or a LogNormal or Normal prior."
        )
    z = jnp.clip(z, _TABLE[0], _TABLE[-1])
    piece = ((z - _TABLE[0]) / (_TABLE[1] - _TABLE[0])).astype(int).clip(0, len(_TABLE) - 2)
    return jnp.polyval(
        jnp.asarray(_spline(function, shapes))[:, piece], z - jnp.asarray(_TABLE)[piece]
    )


@lru_cache(maxsize=64)
def _spline(function: Callable[..., np.ndarray], shapes: tuple[float, ...]) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    values = function(_TABLE, *shapes)
    finite = np.isfinite(values)
    return PchipInterpolator(_TABLE, np.interp(_TABLE, _TABLE[finite], values[finite])).c
