"""Special functions in plain arithmetic, which XLA vectorises where it would call libm."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import switchray.models.runtime  # noqa: F401

Tree = TypeVar("Tree")

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_STIRLING_SHIFT = 8


@jax.custom_jvp
def log(x: ArrayLike) -> Array:
    """The natural logarithm to within rounding; it halves the cost of a likelihood."""
    x = jnp.asarray(x, jnp.float64)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    value = _twice_atanh((mantissa - 1) / (mantissa + 1)) + exponent.astype(jnp.float64) * math.log(
        2
    )
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p(x: ArrayLike) -> Array:
    x = jnp.asarray(x, jnp.float64)
    return jnp.where(jnp.abs(x) < 0.29, _twice_atanh(x / (2 + x)), log(1 + x))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _twice_atanh(small: Array) -> Array:
    square = small * small
    series: ArrayLike = 2 / 19
    for order in range(17, 0, -2):
        series = series * square + 2 / order
    return small * series


def computed_once(tree: Tree) -> Tree:
    """The same values, which XLA will store instead of computing them again for every use.

    It copies cheap operations into each loop that needs them, but never a division.
    """
    one = lax.optimization_barrier(jnp.ones(()))
    stored: Tree = jax.tree.map(lambda value: value / one, tree)
    return stored


@jax.custom_jvp
def sqrt(x: ArrayLike) -> Array:
    """Its slope at 0 is taken as 0, or a state that starts empty would make all gradients NaN."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda tangent, root, x: tangent * (0.5 / jnp.where(x == 0, jnp.inf, root)))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """With finite slopes of every order at a base of 0, like `sqrt`."""
    exponent = jnp.asarray(exponent)
    at_zero = jnp.where(exponent > 0, base * (exponent == 1), 1 / (1.0 * (exponent == 0)))
    return jnp.where(base == 0, at_zero, jnp.power(jnp.where(base == 0, 1.0, base), exponent))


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
