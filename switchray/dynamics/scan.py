"""The one loop over time that every likelihood is written on.

Each lane steps to its next stop or its next changepoint, whichever comes first. So no step
straddles a switch, the number of steps is the same in all lanes, and the result is
differentiable in the changepoints.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from switchray.dynamics.grid import Grid, GridPoint
from switchray.dynamics.moments import scalar
from switchray.evaluation.scope import CALENDAR, Scope
from switchray.solvers.runge_kutta import Solver
from switchray.spec.expressions import First
from switchray.spec.model import Model, Regime

Carry = TypeVar("Carry")
Tree = TypeVar("Tree")

MAX_SELECTED_CHANGES = 6


class Step(NamedTuple):
    start: Array
    end: Array
    # The stop ahead. Unless the step `arrives`, it is no row and has nothing observed.
    point: GridPoint
    arrives: Array

    @property
    def span(self) -> Array:
        return self.end - self.start


@dataclass(frozen=True)
class SeriesSolve:
    """One series under one set of parameter values."""

    model: Model
    parameters: Mapping[str, Any]
    grid: Grid
    solver: Solver
    longest: int | Array  # stops of the longest series: one loop serves them all

    def scope(self, regime: Regime, values: Mapping[Any, Any] | None = None) -> Scope:
        first: dict[Any, Any] = {First(column): value for column, value in self.grid.first.items()}
        constants: dict[Any, Any] = {**self.parameters, **first, CALENDAR: self.grid.calendar}
        return Scope({**constants, **(values or {})}, regime.let, "jax")

    def at_start(self, regime: Regime) -> Scope:
        start = self.grid.start
        return self.scope(regime, {"t": start, **self.switched(start), **self.grid.covariates})

    def during(self, regime: Regime, step: Step) -> Callable[[Array], Scope]:
        """The scope at any time within a step."""
        switched = self.switched(step.start)

        def scope(time: Array) -> Scope:
            covariates = {
                name: each.arriving + each.slope * (time - step.point.time)
                if self.model.covariates[name] == "linear"
                else each.arriving
                for name, each in step.point.covariates.items()
            }
            return self.scope(regime, {"t": time, **switched, **covariates})

        return scope

    def at_point(self, regime: Regime, point: GridPoint) -> Scope:
        covariates = {name: each.at for name, each in point.covariates.items()}
        return self.scope(regime, {"t": point.time, **self.switched(point.time), **covariates})

    def switched(self, time: Array) -> dict[str, Array]:
        """Each schedule's value. A value holds from its time on."""
        current = {}
        for name, (values, times) in self._schedules.items():
            current[name] = values[0]
            for value, change in zip(values[1:], times, strict=True):
                current[name] = jnp.where(time >= change, value, current[name])
        return current

    def __post_init__(self) -> None:
        # Evaluated here, outside any loop, since a value traced inside one cannot leave it.
        _ = self._schedules, self._changes

    @cached_property
    def _schedules(self) -> dict[str, tuple[list[Array], list[Array]]]:
        scope = self.scope(self.model.regimes[0])
        return {
            name: (
                [scalar(scope.evaluate(value)) for value in schedule.values],
                [scalar(scope.evaluate(time)) for time in schedule.times],
            )
            for name, schedule in self.model.switching.items()
        }

    @cached_property
    def _changes(self) -> list[Array]:
        """The times at which a step must end. Only continuous dynamics need any."""
        if self.model.is_discrete or not self.model.states:
            return []
        scope = self.scope(self.model.regimes[0])
        times = (time for schedule in self.model.switching.values() for time in schedule.times)
        return [scalar(scope.evaluate(time)) for time in dict.fromkeys(times)]

    def scan(self, visit: Callable[[Carry, Step], Carry], carry: Carry) -> Carry:
        """Call `visit` for every step, and return what it carries at the end."""

        def body(count: Array, state: tuple[Array, Array, Carry]) -> tuple[Array, Array, Carry]:
            time, index, carry = state
            step = self._step(count, time, index)
            return step.end, index + step.arrives, visit(carry, step)

        points = self.grid.points.time.shape[0] if self.solver.reverse else self.longest
        initial = (scalar(self.grid.start), jnp.zeros((), int), carry)
        return lax.fori_loop(0, points + len(self._changes), body, initial)[2]

    def record(
        self, visit: Callable[[Carry, Step], tuple[Carry, Tree]], carry: Carry
    ) -> tuple[Carry, Tree]:
        """Like `walk`, and also stack what `visit` gives out on arriving at each stop."""

        def body(state: tuple[Array, Array, Carry], count: Array) -> tuple[Any, Any]:
            time, index, carry = state
            step = self._step(count, time, index)
            carry, output = visit(carry, step)
            index = index + step.arrives
            return (step.end, index, carry), (index, output)

        points = self.grid.points.time.shape[0]
        initial = (scalar(self.grid.start), jnp.zeros((), int), carry)
        counts = jnp.arange(points + len(self._changes))
        (_, _, carry), (passed, outputs) = lax.scan(body, initial, counts)
        if not self._changes:
            return carry, outputs
        # Stop i is reached at step i, plus one for each changepoint before it.
        index = jnp.arange(points)
        arrival = index + sum(passed[k : k + points] <= index for k in range(len(self._changes)))
        return carry, jax.tree.map(lambda values: values[arrival], outputs)

    def _point_ahead(self, count: Array, index: Array) -> GridPoint:
        """After `count` steps a lane is one stop behind for each change that it has passed.

        All lanes choose among those few stops, which is much cheaper than a gather.
        """
        points = self.grid.points

        def entry(values: Array) -> Array:
            def at(position: Array) -> Array:
                position = jnp.clip(position, 0, len(values) - 1)
                return lax.dynamic_index_in_dim(
                    values, position, keepdims=False, allow_negative_indices=False
                )

            if len(self._changes) > MAX_SELECTED_CHANGES:
                return at(index)
            value = at(count)
            for behind in range(1, len(self._changes) + 1):
                value = jnp.where(index <= count - behind, at(count - behind), value)
            return value

        point: GridPoint = jax.tree.map(entry, points)
        return point

    def _step(self, count: Array, time: Array, index: Array) -> Step:
        point = self._point_ahead(count, index)
        end, arrives = point.time, index < self.grid.length
        for change in self._changes:
            # A change exactly on a stop gets a step of its own, or its gradient would be lost.
            comes_first = (change > time) & (change <= end)
            end, arrives = jnp.where(comes_first, change, end), arrives & ~comes_first
        point = point._replace(
            is_row=point.is_row & arrives,
            observed={name: jnp.where(arrives, y, jnp.nan) for name, y in point.observed.items()},
            write_slot={key: jnp.where(arrives, at, -1) for key, at in point.write_slot.items()},
        )
        return Step(time, end, point, arrives)


def shielded(scope: Scope, used: Array) -> Scope:
    """The same values, through which no gradient flows back unless they are `used`.

    Masking a result is not enough in reverse mode, where 0 times an infinite slope is NaN.
    """

    def shield(value: Any) -> Any:
        if isinstance(value, int | float):
            return value
        return jnp.where(used, value, lax.stop_gradient(value))

    return scope.with_values({key: shield(value) for key, value in scope.values.items()})
