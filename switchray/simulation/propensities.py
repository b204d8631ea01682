"""Propensities at whole counts, and the pieces of time over which their inputs do not jump."""

from typing import Any

import numpy as np

from switchray.data.dataset import Series
from switchray.evaluation.scope import Scope
from switchray.spec.model import Model, Reaction


def can_fire(reaction: Reaction, scope: Scope) -> Any:
    """Whether the reactants are there. A propensity as written need not say so."""
    present: Any = True
    for state, needed in reaction.reactants.items():
        present = present & (scope.values[state] >= needed)
    return present


def of_subject(scope: Scope, subject: int | np.ndarray) -> Scope:
    """A `Layout.scope`, whose arrays end in an axis of subjects, at these subjects.

    Numbers past the last subject start again from the first.
    """
    values = {
        key: value.take(subject, axis=-1, mode="wrap") if np.ndim(value) else value
        for key, value in scope.values.items()
    }
    return Scope(values, scope.let)


def jump_times(model: Model, scope: Scope, series: Series) -> np.ndarray:
    """The sorted times at which a schedule or a covariate may jump or bend."""
    times = [time for schedule in model.switching.values() for time in schedule.times]
    switches = np.array([scope.evaluate(time) for time in times], dtype=float)
    return np.union1d(switches, series.times if model.covariates else [])


def schedules_at(model: Model, scope: Scope, times: np.ndarray) -> dict[str, Any]:
    """Each schedule's value. A value holds from its time on."""
    current = {}
    for name, schedule in model.switching.items():
        current[name] = scope.evaluate(schedule.values[0]) + np.zeros(times.shape)
        for value, change in zip(schedule.values[1:], schedule.times, strict=True):
            switched = times >= scope.evaluate(change)
            current[name] = np.where(switched, scope.evaluate(value), current[name])
    return current


def varying_names(model: Model) -> frozenset[str]:
    """What the propensities read that varies continuously in time."""
    regime = model.regimes[0]
    names = regime.names(*(reaction.propensity for reaction in regime.reactions))
    return frozenset(n for n in names if n == "t" or model.covariates.get(n) == "linear")


def inputs_at(model: Model, scope: Scope, series: Series, times: np.ndarray) -> dict[str, Any]:
    """`t`, the schedules and the covariates, as they hold from each of these times on."""
    inputs = {"t": times, **schedules_at(model, scope, times)}
    following = np.searchsorted(series.times, times, side="right")
    for name, kind in model.covariates.items():
        values = series.columns[name]
        if kind == "linear":
            inputs[name] = np.interp(times, series.times, values)
        else:
            inputs[name] = values.take(following - (kind == "previous"), mode="clip")
    return inputs
