"""Special functions in plain arithmetic, which XLA vectorises where it would call libm."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import switchray.backend.settings  # noqa: F401

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_STIRLING_SHIFT = 8
# π as a sum whose first terms have so few bits that their whole multiples are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_SINE = [(-1) ** order / math.factorial(2 * order + 1) for order in range(11)]


@jax.custom_jvp
def log(x: ArrayLike) -> Array:
    """The natural logarithm to within rounding; it halves the cost of a likelihood."""
    x = jnp.asarray(x, jnp.float64)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    value = _twice_atanh((mantissa - 1) / (mantissa + 1)) + exponent * math.log(2)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p(x: ArrayLike) -> Array:
    """log(1 + x), accurate near 0."""
    x = jnp.asarray(x, jnp.float64)
    return jnp.where(jnp.abs(x) < 0.29, _twice_atanh(x / (2 + x)), log(1 + x))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def sin(x: ArrayLike) -> Array:
    """The sine, by a Taylor polynomial within a quarter turn."""
    return _sine(x, 0.0)


@jax.custom_jvp
def cos(x: ArrayLike) -> Array:
    """The cosine, as a shifted sine."""
    return _sine(x, 0.5)


sin.defjvps(lambda tangent, _, x: tangent * cos(x))
cos.defjvps(lambda tangent, _, x: -tangent * sin(x))


def _sine(x: ArrayLike, half_turns: float) -> Array:
    """sin(x + half_turns π)"""
    x = jnp.asarray(x, jnp.float64)
    turns = jnp.floor(x / math.pi + (half_turns + 0.5))
    for part in _PI:
        x = x - (turns - half_turns) * part
    rest = jnp.clip(x, -2, 2)  # beyond 1e15 nothing is left of the phase
    return jnp.where(_is_odd(turns), -rest, rest) * _polynomial(_SINE, rest * rest)


def _twice_atanh(small: Array) -> Array:
    return small * _polynomial([2 / order for order in range(1, 20, 2)], small * small)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The constant term first."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def _is_odd(whole: Array) -> Array:
    return whole != 2 * jnp.floor(whole / 2)


@jax.custom_jvp
def sqrt(x: ArrayLike) -> Array:
    """Its slope at 0 is taken as 0, or a state that starts empty would make all gradients NaN."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda tangent, root, x: tangent * (0.5 / jnp.where(x == 0, jnp.inf, root)))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """With finite slopes of every order at a base of 0, like `sqrt`."""
    base, exponent = jnp.asarray(base, jnp.float64), jnp.asarray(exponent, jnp.float64)
    at_zero = jnp.where(exponent > 0, base * (exponent == 1), 1 / (1.0 * (exponent == 0)))
    size = jnp.exp(exponent * log(jnp.where(base == 0, 1.0, jnp.abs(base))))
    sign = jnp.where(exponent == jnp.floor(exponent), 1 - 2.0 * _is_odd(exponent), jnp.nan)
    return jnp.where(base == 0, at_zero, size * jnp.where(base < 0, sign, 1.0))


def x_log_y(x: ArrayLike, y: ArrayLike) -> Array:
    """x log y, and 0 with a finite gradient where x is 0."""
    return jnp.multiply(x, log(jnp.where(x == 0, 1.0, y)))


def log_rising(x: ArrayLike, n: ArrayLike) -> Array:
    """log Γ(x + n) - log Γ(x), without the cancellation that spoils it at large x."""
    shifted = jnp.asarray(x) + _STIRLING_SHIFT
    stirling = (shifted - 0.5) * log1p(n / shifted) + n * (log(shifted + n) - 1)
    shift = math.prod(1 + jnp.divide(n, x + k) for k in range(_STIRLING_SHIFT))
    return stirling + _stirling_tail(shifted + n) - _stirling_tail(shifted) - log(shift)


def _stirling_tail(x: Array) -> Array:
    r = 1 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
