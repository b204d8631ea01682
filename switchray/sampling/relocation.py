"""A move that takes one change out of a schedule and puts it in somewhere else.

Local moves cannot carry a spare change past its neighbours to where the data has one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchray.parameters.layout import ParameterLayout
from switchray.sampling.metropolis import Proposal
from switchray.sampling.target import Particles, Target
from switchray.spec.expressions import Expression, Name


class Movable(NamedTuple):
    """The unknowns of a schedule whose times share one prior, and whose values another."""

    times: list[int]
    values: list[int]


def movable_schedules(layout: ParameterLayout) -> list[Movable]:
    def alike(entries: tuple[Expression, ...]) -> list[int]:
        names = [entry.name for entry in entries if isinstance(entry, Name)]
        columns = [layout.columns.get(name) for name in dict.fromkeys(names)]
        indices = [column for column in columns if isinstance(column, int)]
        if len(indices) < len(entries):
            return []
        priors = {replace(layout.model.parameters[name], start=None) for name in names}
        return indices if len(priors) == 1 else []

    found = (Movable(alike(s.times), alike(s.values)) for s in layout.model.switching.values())
    return [each for each in found if each.times and each.values]


def relocated(
    target: Target, now: Particles, schedule: Movable, rng: np.random.Generator
) -> Proposal:
    """A change goes with the value on one side of it. The reverse move is as likely."""
    z = now.z.reshape(-1, now.z.shape[-1]).copy()
    rows, count = np.arange(len(z)), len(schedule.times)
    times, values = z[:, schedule.times], z[:, schedule.values]
    taken = rng.integers(count, size=len(z))
    old_side, new_side = rng.integers(2, size=(2, len(z)))
    old_time, old_value = times[rows, taken], values[rows, taken + old_side]
    old_step = old_value - values[rows, taken + 1 - old_side]
    times, values = _without(times, taken), _without(values, taken + old_side)

    time = rng.standard_normal(len(z))
    place = (times < time[:, None]).sum(axis=1)
    # Half keep their step, which suits a change that is hardly one; half get any new value.
    fresh = rng.random(len(z)) < 0.5
    value = np.where(fresh, rng.standard_normal(len(z)), values[rows, place] + old_step)
    z[:, schedule.times] = _with(times, place, time)
    z[:, schedule.values] = _with(values, place + new_side, value)
    correction = 0.5 * (time**2 - old_time**2 + fresh * (value**2 - old_value**2))
    return Proposal(target.at(z.reshape(now.z.shape)), correction.reshape(now.z.shape[:2]))


def _without(table: np.ndarray, place: np.ndarray) -> np.ndarray:
    kept = np.arange(table.shape[1]) != place[:, None]
    return table[kept].reshape(len(table), table.shape[1] - 1)


def _with(table: np.ndarray, place: np.ndarray, entry: np.ndarray) -> np.ndarray:
    new = np.arange(table.shape[1] + 1) == place[:, None]
    result = np.empty(new.shape)
    result[new], result[~new] = entry, table.ravel()
    return result
