"""A Metropolis move that takes one change out of a schedule and puts it in somewhere else.

It is a death and a birth of Green (1995) in one step, so the count stays. Local moves cannot carry
a spare change past its neighbours to where the data has one. Particles are
z[chain, particle, unknown].
"""

import numpy as np

from switchray.sampling.metropolis import Proposal
from switchray.sampling.target import ExchangeableSchedule, Particles, Target


def relocated(
    target: Target, now: Particles, schedule: ExchangeableSchedule, rng: np.random.Generator
) -> Proposal:
    """A change goes with the value on one side of it. The reverse move is as likely."""
    z = now.z.reshape(-1, now.z.shape[-1]).copy()
    rows, count = np.arange(len(z)), len(schedule.times)
    taken = rng.integers(count, size=len(z))
    old_side, new_side = rng.integers(2, size=(2, len(z)))
    old_time, times = z[:, schedule.times][rows, taken], _without(z[:, schedule.times], taken)
    time = rng.standard_normal(len(z))
    place = (times < time[:, None]).sum(axis=1)
    z[:, schedule.times] = _with(times, place, time)
    correction = 0.5 * (time**2 - old_time**2)

    # Half keep their steps, which suits a change that is hardly one; half get any new values.
    redrawn = rng.random(len(z)) < 0.5
    for columns in schedule.values:
        values = z[:, columns]
        old_value = values[rows, taken + old_side]
        old_step = old_value - values[rows, taken + 1 - old_side]
        values = _without(values, taken + old_side)
        value = np.where(redrawn, rng.standard_normal(len(z)), values[rows, place] + old_step)
        z[:, columns] = _with(values, place + new_side, value)
        correction += 0.5 * redrawn * (value**2 - old_value**2)
    return Proposal(target.at(z.reshape(now.z.shape)), correction.reshape(now.z.shape[:2]))


def _without(table: np.ndarray, place: np.ndarray) -> np.ndarray:
    kept = np.arange(table.shape[1]) != place[:, None]
    return table[kept].reshape(len(table), table.shape[1] - 1)


def _with(table: np.ndarray, place: np.ndarray, entry: np.ndarray) -> np.ndarray:
    new = np.arange(table.shape[1] + 1) == place[:, None]
    result = np.empty(new.shape)
    result[new], result[~new] = entry, table.ravel()
    return result
