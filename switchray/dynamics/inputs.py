"""The inputs of a model that vary in time and depend on no state: schedules and covariates.

Everything here is elementwise, so one time and an array of times are treated alike. Schedules are
computed in NumPy or in JAX, as their scope is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from switchray.data.dataset import Series
from switchray.dynamics.conditions import conditions
from switchray.evaluation.scope import Scope
from switchray.spec.model import Interpolation, Model, RampShape, Schedule


@dataclass(frozen=True)
class ScheduleArrays:
    """A schedule's numbers. Each sequence is an array, or a tuple of scalars as lanes prefer.

    With r_i(t) the share of change i that is complete, the value is v_0 + Σ (v_i+1 - v_i) r_i(t).
    """

    times: Sequence[Any]  # [change]
    values: Sequence[Any]  # [change + 1]
    count: Any  # the changes from here on are padding
    durations: Sequence[Any] = ()  # [change]; none if all changes are sharp
    shape: RampShape = "linear"
    xp: ModuleType = np

    def at(self, time: Any) -> Any:
        """The value at `time`. That of a sharp change holds from its time on."""
        return self.polynomial_from(time)[0]

    def polynomial_from(self, time: Any) -> list[Any]:
        """The `polynomial` that holds from `time` to the next breakpoint."""
        begun = [time >= each for each in self.times]
        ends = zip(self.times, self.durations, strict=False)
        return self.polynomial(time, begun, [time >= at + length for at, length in ends])

    def polynomial(self, origin: Any, begun: Sequence[Any], ended: Sequence[Any]) -> list[Any]:
        """The coefficients of the value in powers of t - origin, the constant first.

        They hold while just these changes have `begun`, and these gradual ones have `ended`.
        """
        begun = self._unpadded(begun)
        if not len(self.durations):
            value = self.values[0]
            for later, is_begun in zip(self.values[1:], begun, strict=True):
                value = self.xp.where(is_begun, later, value)
            return [value]
        changes = zip(self.times, self.durations, begun, self._unpadded(ended), strict=True)
        shares = [self._share(origin - time, *others) for time, *others in changes]
        # As a weighted mean of the values, so that each plateau is exactly its own value.
        return [
            sum(
                value * (before - after)
                for value, before, after in zip(
                    self.values, [float(power == 0), *terms], [*terms, 0.0], strict=True
                )
            )
            for power, terms in enumerate(zip(*shares, strict=True))
        ]

    def _unpadded(self, flags: Sequence[Any]) -> list[Any]:
        if isinstance(self.count, int) and self.count == len(self.times):
            return list(flags)
        return [flag & (change < self.count) for change, flag in enumerate(flags)]

    def _share(self, elapsed: Any, duration: Any, begun: Any, ended: Any) -> list[Any]:
        """The polynomial of one r_i, about a time at which `elapsed` of the change has passed."""
        where = self.xp.where
        speed = where(begun & ~ended & (duration > 0), 1 / where(duration > 0, duration, 1.0), 0.0)
        # The middle of a change that takes no time gives the right slope in its duration.
        s = where(ended, 1.0, where(begun, where(duration > 0, elapsed * speed, 0.5), 0.0))
        s = where(duration >= 0, s, np.nan)
        if self.shape == "linear":
            return [s, speed]
        return [s * s * (3 - 2 * s), 6 * s * (1 - s) * speed, (3 - 6 * s) * speed**2, -2 * speed**3]


class TimeInputs:
    """A model's inputs in time, under the parameter values of a scope."""

    def __init__(self, model: Model, scope: Scope) -> None:
        self.model, self.scope = model, scope
        self.schedules = {name: self._arrays(each) for name, each in model.switching.items()}

    def switched(self, time: Any) -> dict[str, Any]:
        """Each schedule's value at `time`."""
        return {name: schedule.at(time) for name, schedule in self.schedules.items()}

    def at(self, series: Series, times: np.ndarray) -> dict[str, Any]:
        """`t`, the schedules and the covariates, as they hold from each of these times on."""
        return {name: terms[0] for name, terms in self.polynomials(series, times).items()}

    def polynomials(self, series: Series, times: np.ndarray) -> dict[str, list[Any]]:
        """The same in powers of the time since then, up to the next breakpoint."""
        found = {name: each.polynomial_from(times) for name, each in self.schedules.items()}
        knots = covariate_knots(self.model, series)
        following = np.searchsorted(knots.times, times, side="right")
        for name, kind in self.model.covariates.items():
            found[name] = list(interpolate(knots.times, knots.values[name], kind, times, following))
        found["t"] = [times, 1.0]
        return {name: [c + np.zeros(times.shape) for c in terms] for name, terms in found.items()}

    def breakpoints(self, series: Series) -> np.ndarray:
        """The sorted times at which an input jumps or bends, or a condition on `t` turns."""
        times = [each.time for each in conditions(self.model).breakpoints]
        changes = np.array([self.scope.evaluate(time) for time in times], dtype=float)
        knots = covariate_knots(self.model, series).times if self.model.covariates else changes[:0]
        return np.union1d(changes[np.isfinite(changes)], knots)

    def _arrays(self, schedule: Schedule) -> ScheduleArrays:
        xp = jnp if self.scope.backend == "jax" else np
        times, values, durations = (
            tuple(xp.asarray(self.scope.evaluate(each), float) for each in written)
            for written in (schedule.times, schedule.values, schedule.durations)
        )
        return ScheduleArrays(times, values, len(times), durations, schedule.shape, xp)


class Knots(NamedTuple):
    """The records of a series that give covariates, in the order in which they act."""

    times: np.ndarray  # [knot]
    values: dict[str, np.ndarray]  # [knot]
    is_row: np.ndarray  # [knot]; the others are dose records


def covariate_knots(model: Model, series: Series) -> Knots:
    """The rows, and the dose records too unless every covariate is constant."""
    values = {name: series.columns[name] for name in model.covariates}
    rows = Knots(series.times, values, np.ones(len(series.times), bool))
    if (doses := series.doses) is None:
        return rows
    merged = {n: np.insert(v, doses.rows_before, doses.covariates[n]) for n, v in values.items()}
    if all((each == each[0]).all() for each in merged.values()):
        return rows
    times = np.insert(series.times.astype(float), doses.rows_before, doses.times)
    return Knots(times, merged, np.insert(rows.is_row, doses.rows_before, False))


def interpolate(
    knots: np.ndarray,
    values: np.ndarray,
    kind: Interpolation,
    times: np.ndarray,
    following: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A covariate and its slope at `times`, each just before the knot with index `following`.

    Beyond the first and the last knot it stays as it is there.
    """
    after, before = np.minimum(following, len(knots) - 1), np.maximum(following - 1, 0)
    slope = np.zeros(np.shape(times))
    if kind == "previous":
        return values[before], slope
    if kind == "linear":
        gap = knots[after] - knots[before]
        np.divide(values[after] - values[before], gap, out=slope, where=gap > 0)
    return values[after] + slope * (times - knots[after]), slope
