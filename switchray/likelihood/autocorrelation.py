"""Errors with the correlation rho^|Δt|: a stationary Ornstein-Uhlenbeck process.

This is the continuous-time AR(1) of Jones and Boadi-Boateng (1991), `corCAR1` in nlme. The process
is Markov, so the joint density is the product of each value's density given the one before:

    e_i = (y_i - loc_i) / scale_i,    c_i = rho^(t_i - t_(i-1)),
    y_i | y_(i-1) ~ Normal(loc_i + scale_i c_i e_(i-1), scale_i sqrt(1 - c_i²))

For LogNormal, read log y for y. All functions are elementwise.
"""

from math import inf, nan
from typing import Any, NamedTuple

import jax.numpy as jnp

from switchray.distributions.families import family_named
from switchray.evaluation.scope import Scope
from switchray.spec.expressions import Call, Expression, Name

_LAG = "<lag>"


class LastError(NamedTuple):
    """A column's latest standardised error e, and its time."""

    value: Any = 0.0
    time: Any = -inf


def correlation(rho: Expression, scope: Scope, lag: Any) -> Any:
    """rho^lag, or NaN unless 0 <= rho < 1. It is 0 where `lag` is infinite or not positive."""
    xp, related = family_named("Normal", scope.backend).xp, (lag > 0) & (lag < inf)
    at_lag = scope.with_values({_LAG: xp.where(related, lag, 1.0)})
    found, at_one = at_lag.evaluate(_to_the_lag(rho, scope)), at_lag.evaluate(rho)
    return xp.where((at_one >= 0) & (at_one < 1), xp.where(related, found, 0.0), nan)


def given_last_error(loc: Any, scale: Any, correlation: Any, error: Any) -> tuple[Any, Any]:
    """The `loc` and `scale` of a value, given an earlier error with this correlation to its own."""
    return loc + scale * correlation * error, scale * jnp.sqrt(1 - correlation**2)


def _to_the_lag(rho: Expression, scope: Scope) -> Expression:
    """The lag goes into an exponent, since `exp(-1 / tau)` underflows where time's unit is long."""
    match rho:
        case Name(name) if name in scope.let:
            return _to_the_lag(scope.let[name], scope)
        case Call("exp" | "^" as function, (*base, exponent)):
            return Call(function, (*base, Call("*", (exponent, Name(_LAG)))))
    return Call("^", (rho, Name(_LAG)))
