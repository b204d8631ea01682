"""Scoring the observations at one grid point, given the solution there."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from switchray.distributions.densities import LOG_DENSITIES, normal_by_variance, placeholder
from switchray.dynamics.grid import GridPoint
from switchray.dynamics.moments import scalar
from switchray.dynamics.scan import SeriesSolve, shielded
from switchray.evaluation.scope import Scope
from switchray.spec.expressions import Call, Distribution, Expression

# What the scoring of a series carries from row to row: a tree of scalars, by column.
Memory = dict[str, Any]


def initial_memory(solve: SeriesSolve) -> Memory:
    """Before the first row."""
    return {}


def scores(
    solve: SeriesSolve, scope: Scope, point: GridPoint, memory: Memory
) -> tuple[dict[str, Array], Memory]:
    """Each column's log-density less its data term; 0 where nothing is observed."""
    found = {}
    for column, distribution in _observations(solve).items():
        y = point.observed[column]
        present = ~jnp.isnan(y)
        density, written = _density(distribution)
        where = shielded(scope, present) if solve.solver.reverse else scope
        y = jnp.where(present, y, placeholder(distribution.family))
        found[column] = jnp.where(present, density(y, *_evaluated(where, written)), 0.0)
    return found, memory


def arguments(
    solve: SeriesSolve, scope: Scope, point: GridPoint, memory: Memory
) -> dict[str, tuple[Array, ...]]:
    """The arguments of each observed column's distribution."""
    return {
        column: _evaluated(scope, distribution.arguments)
        for column, distribution in _observations(solve).items()
    }


def _observations(solve: SeriesSolve) -> dict[str, Distribution]:
    written = solve.model.regimes[0].observations
    return {column: entry for column, entry in written.items() if isinstance(entry, Distribution)}


def _evaluated(scope: Scope, expressions: Sequence[Expression]) -> tuple[Array, ...]:
    return tuple(scalar(scope.evaluate(each)) for each in expressions)


def _density(distribution: Distribution) -> tuple[Callable[..., Array], Sequence[Expression]]:
    """With its arguments. A root is among the slowest operations, so one is spared if it can be."""
    match distribution.family, distribution.arguments:
        case "Normal", (loc, Call("sqrt", (variance,))):
            return normal_by_variance, (loc, variance)
    return LOG_DENSITIES[distribution.family], distribution.arguments
