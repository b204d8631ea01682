"""The times of change as functions of the unknowns: keeping them in order, and placing them.

Both take the times as linear in the unknowns. Points are x[unknown], on the natural scale, and
`units` are steps of a typical size.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np

from switchray.parameters.layout import ParameterLayout
from switchray.spec.changes import estimated_times
from switchray.spec.expressions import Expression


def order_constraints(
    layout: ParameterLayout, x: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`normals @ (point - x) <= limits`, for the gaps that are linear in the unknowns."""

    def shortfalls(points: np.ndarray) -> np.ndarray:
        parts = [np.zeros((len(points), 0))]
        for schedule in layout.model.switching.values():
            times = [_evaluated(layout, time, points) for time in schedule.times]
            parts += [schedule.min_gap - (later - first) for first, later in pairwise(times)]
        return np.hstack(parts)

    value, slopes = _linearised(shortfalls, x, units)
    elsewhere = units * np.sqrt(np.arange(2, len(x) + 2))
    scale = np.abs(slopes) @ elsewhere
    linear = (
        np.abs(shortfalls((x + elsewhere)[None])[0] - value - slopes @ elsewhere) < 1e-6 * scale
    )
    # Just inside, so that rounding never puts a point on the boundary out of order.
    margin = 1e-9 * scale + 8 * np.abs(slopes) @ np.spacing(np.abs(x))
    rows = np.unique(np.column_stack([slopes, -value - margin])[linear], axis=0)
    return rows[:, :-1], rows[:, -1]


def onto_window(
    layout: ParameterLayout,
    x: np.ndarray,
    units: np.ndarray,
    subject: int,
    window: tuple[float, float],
    only_pulses: bool = False,
) -> Iterator[np.ndarray]:
    """x with any two of a subject's times moved to the window's ends, or any one to either end.

    A schedule's times are then sorted, so a spare change may pass the others. `only_pulses` leaves
    out the single times, and the pairs from two different schedules.
    """
    times = estimated_times(layout.model)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.column_stack([_evaluated(layout, time, points)[:, subject] for time in times])

    here, slopes = _linearised(evaluate, x, units)
    schedules = [
        [times.index(time) for time in schedule.times if time in times]
        for schedule in layout.model.switching.values()
    ]
    groups = [*schedules, [i for i in range(len(times)) if not any(i in s for s in schedules)]]
    moves: list[tuple[list[int], object]] = [
        (list(pair), window)
        for pair in combinations(range(len(times)), 2)
        if not only_pulses or any(set(pair) <= set(group) for group in groups)
    ]
    moves += [([index], end) for index in range(len(times)) for end in window if not only_pulses]
    for moved, places in moves if np.isfinite(slopes).all() and np.isfinite(here).all() else ():
        wanted = here.copy()
        wanted[moved] = places
        for members in schedules:
            wanted[members] = np.sort(wanted[members])
        yield x + units * np.linalg.lstsq(slopes * units, wanted - here)[0]


def _evaluated(layout: ParameterLayout, expression: Expression, points: np.ndarray) -> np.ndarray:
    """[point, subject]"""
    shape = (len(points), len(layout.dataset.series))
    return np.broadcast_to(layout.scope(points).evaluate(expression), shape)


def _linearised(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    value = function(x[None])[0]
    return value, (function(x + np.diag(units)) - value).T / ((x + units) - x)
