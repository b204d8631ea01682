"""The value of each `delayed` at every grid point, computed before the observations are scored.

Each distinct lag has a solve of its own. For a lag that is one number, that solve is on the grid
moved back by the lag, so it is as exact as any other and differentiable in the lag. For a
distribution see `convolution`. A delayed `increment` is the difference of the delayed state.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from switchray.dynamics.breakpoints import rounding
from switchray.dynamics.conditions import TimeDependence
from switchray.dynamics.convolution import convolved, legendre
from switchray.dynamics.grid import Covariate, Grid, GridPoint
from switchray.dynamics.linear_noise import LinearNoise, Moments
from switchray.dynamics.moments import scalar
from switchray.dynamics.scan import record
from switchray.dynamics.series import SeriesSolve, Step
from switchray.evaluation.scope import Scope
from switchray.spec.expressions import (
    Call,
    Delayed,
    Distribution,
    Expression,
    Increment,
    Name,
    nodes,
)
from switchray.spec.model import Model

# Legendre polynomials in each gap. The adaptive solvers have more, so that they check the others.
_TERMS, _ADAPTIVE_TERMS = 3, 6


class _Carry(NamedTuple):
    moments: Moments


def with_delayed_values(solve: SeriesSolve) -> SeriesSolve:
    """The same solve, whose grid points hold the value of each of the model's delays."""
    model, points = solve.model, solve.grid.points
    if not model.delays:
        return solve
    rewritten = [around_increments(model, each.argument, each.lag) for each in model.delays]
    leaves = [n for each in rewritten for n in nodes(each, False) if isinstance(n, Delayed)]
    values: dict[Delayed, Array] = {}
    for lag in dict.fromkeys(leaf.lag for leaf in leaves):
        own = {leaf: _without_increment(leaf.argument) for leaf in leaves if leaf.lag == lag}
        expressions = list(dict.fromkeys(own.values()))
        initial, delayed = _delayed(solve, expressions, lag)
        for leaf, expression in own.items():
            index = expressions.index(expression)
            values[leaf] = delayed[index]
            if isinstance(leaf.argument, Increment):
                begins = points.one_period_ago[leaf.argument.period]
                values[leaf] -= jnp.where(begins < 0, initial[index], delayed[index][begins])
    scope = solve.scope(model.regimes[0], values)
    found = tuple(scope.evaluate(each) + jnp.zeros_like(points.time) for each in rewritten)
    return replace(solve, grid=solve.grid._replace(points=points._replace(delayed=found)))


def around_increments(
    model: Model, expression: Expression, lag: Expression | Distribution
) -> Expression:
    """`delayed(expression, lag)`, with the delay moved inwards until it holds an `increment` alone
    or none. For a distribution this is right only where the expression is linear in them."""
    regime = model.regimes[0]
    if TimeDependence(model, regime).is_constant(expression):
        return expression
    if any(isinstance(node, Increment) for node in regime.reach(expression)):
        match expression:
            case Name(name):
                return around_increments(model, regime.let[name], lag)
            case Call(function, arguments):
                return Call(function, tuple(around_increments(model, a, lag) for a in arguments))
    return Delayed(expression, lag)


def _without_increment(expression: Expression) -> Expression:
    return Name(expression.state) if isinstance(expression, Increment) else expression


def _delayed(
    solve: SeriesSolve, expressions: Sequence[Expression], lag: Expression | Distribution
) -> tuple[list[Array], list[Array]]:
    """Each expression's value at the start, and its delayed values [grid point]."""
    regime, grid = solve.model.regimes[0], solve.grid
    motion = LinearNoise(solve, expressions)
    first = motion.initial()

    def before_start(time: Array) -> list[Array]:
        scope = solve.at(regime, time, grid.covariates).with_values(motion.values(first))
        return [scalar(scope.evaluate(each)) for each in expressions]

    initial, constants = before_start(grid.start), solve.scope(regime)
    if isinstance(lag, Distribution):
        arguments = [scalar(constants.evaluate(each)) for each in lag.arguments]
        pieces = _pieces(solve, expressions, first)
        return initial, convolved(solve, lag.family, arguments, pieces, initial)
    length = scalar(constants.evaluate(lag))
    times = grid.points.time - jnp.where(length >= 0, length, jnp.nan)
    early = times < grid.start - rounding(grid.points.time, length)
    solved = _at_times(solve, expressions, first, jnp.where(times < grid.start, grid.start, times))
    both = zip(before_start(times), solved, strict=True)
    return initial, [jnp.where(jnp.isnan(times), jnp.nan, jnp.where(early, *each)) for each in both]


def _at_points(
    solve: SeriesSolve, expressions: Sequence[Expression], first: Moments
) -> list[Array]:
    """The expressions' values, each [grid point]."""
    motion = LinearNoise(solve, expressions)

    def observe(carry: _Carry, step: Step) -> tuple[_Carry, list[Array]]:
        scope = solve.at_point(solve.model.regimes[0], step.point)
        scope = scope.with_values(motion.values(carry.moments))
        return carry, [scalar(scope.evaluate(each)) for each in expressions]

    return record(solve, motion if motion.states else None, observe, _Carry(first))


def _at_times(
    solve: SeriesSolve, expressions: Sequence[Expression], first: Moments, times: Array
) -> list[Array]:
    """The expressions' values at times [grid point] that lie between the start and those points."""
    model, grid = solve.model, solve.grid
    regime = model.regimes[0]
    following = jnp.searchsorted(grid.points.time, times + rounding(grid.points.time), "right")
    following = jnp.minimum(following, grid.length)
    if model.is_discrete:
        return [each[following - 1] for each in _at_points(solve, expressions, first)]
    events = [entry for event in model.events for entry in event.entries()]
    read = regime.names(*expressions, *regime.rates(), *events) & model.covariates.keys()
    if regime.vector_field or read:
        grid, places = _merged(grid, times, following)
    else:
        grid, places = grid._replace(points=_bare_points(times, {})), None
    if grid.doses:  # whose order among the rows means nothing here
        grid = grid._replace(doses=grid.doses._replace(first_point=0 * grid.doses.first_point))
    values = _at_points(replace(solve, grid=grid), expressions, first)
    return values if places is None else [each[places] for each in values]


def _merged(grid: Grid, times: Array, following: Array) -> tuple[Grid, Array]:
    """The grid with further points, each before its `following` one, and their places in it.

    The original points stay since covariates change there.
    """
    size, original = len(times), grid.points
    places = jnp.arange(size) + following
    is_new = jnp.zeros(2 * size, int).at[places].set(1)
    new_before = jnp.cumsum(is_new) - is_new
    old_before = jnp.arange(2 * size) - new_before
    ahead, behind = jnp.minimum(old_before, size - 1), jnp.clip(old_before - 1, 0, size - 1)
    time = jnp.where(is_new, times[new_before], original.time[ahead])
    on_old_point = (old_before > 0) & (time <= original.time[behind])
    covariates = {}
    for name, (at, arriving, slope) in original.covariates.items():
        value = arriving[ahead] + slope[ahead] * (time - original.time[ahead])
        covariates[name] = Covariate(
            jnp.where(on_old_point, at[behind], value), value, slope[ahead]
        )
    return grid._replace(points=_bare_points(time, covariates), length=2 * grid.length), places


def _bare_points(times: Array, covariates: dict[str, Covariate]) -> GridPoint:
    """Grid points at which nothing is observed."""
    nothing = jnp.zeros(len(times))
    return GridPoint(times, nothing, nothing > 0, {}, {}, covariates, {}, {}, {})


def _pieces(solve: SeriesSolve, expressions: Sequence[Expression], first: Moments) -> list[Any]:
    """Each expression in each gap, as Legendre coefficients: [expression][term][grid point]."""
    if solve.model.is_discrete:  # a state keeps its value until the next occasion
        return [[jnp.roll(each, 1)] for each in _at_points(solve, expressions, first)]
    terms = _ADAPTIVE_TERMS if solve.solver.is_adaptive else _TERMS

    def integrands(scope: Scope, step: Step) -> list[Array]:
        per_time = jnp.where(step.point.gap > 0, 1 / step.point.gap, 0.0)
        position = 1 + 2 * (scope.values["t"] - step.point.time) * per_time
        # With 1 added, no integral cancels to 0, which would defeat a relative tolerance.
        weights = [1.0, *(1 + each for each in legendre(position, terms)[1:])]
        return [
            scalar(scope.evaluate(each) * per_time * w) for each in expressions for w in weights
        ]

    def observe(carry: _Carry, step: Step) -> tuple[_Carry, list[Array]]:
        integrals = carry.moments.integrals
        restarted = [jnp.where(step.arrives, 0.0, each) for each in integrals]
        return _Carry(carry.moments._replace(integrals=restarted)), integrals

    motion = LinearNoise(solve, expressions, integrands)
    first = first if first.means else motion.initial()
    first = first._replace(integrals=[scalar(0.0)] * (terms * len(expressions)))
    means = record(solve, motion, observe, _Carry(first))
    return [
        [means[i], *((2 * k + 1) * (means[i + k] - means[i]) for k in range(1, terms))]
        for i in range(0, len(means), terms)
    ]
