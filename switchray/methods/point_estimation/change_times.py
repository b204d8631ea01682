"""How the unknowns move the times of change: what keeps them in order, and where they meet rows."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from switchray.parameters.layout import ParameterLayout
from switchray.spec.expressions import Expression
from switchray.spec.model import Model


def time_parameters(model: Model) -> set[str]:
    """The estimated parameters that a time of change depends on."""
    return model.regimes[0].names(*_times(model)) & set(model.estimated)


def time_columns(layout: ParameterLayout) -> np.ndarray:
    """The indices of the unknowns that a time of change depends on."""
    names = time_parameters(layout.model)
    return np.flatnonzero([unknown.name in names for unknown in layout.unknowns])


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


def row_crossings(layout: ParameterLayout, x: np.ndarray, column: int, unit: float) -> np.ndarray:
    """The values of one unknown at which a time of change meets a row, the others being `x`."""
    points = np.stack([x, x + unit * (np.arange(len(x)) == column)])
    found = [np.zeros(0)]
    for time in _times(layout.model):
        here, moved = _evaluated(layout, time, points)
        slopes = (moved - here) / (points[1, column] - x[column])
        for subject in np.flatnonzero(np.isfinite(slopes) & (slopes != 0)):
            rows = layout.dataset.series[subject].times
            found.append((x[column] - here[subject] / slopes[subject]) + rows / slopes[subject])
    return np.unique(np.concatenate(found))


def _times(model: Model) -> list[Expression]:
    return list(dict.fromkeys(time for each in model.switching.values() for time in each.times))


def _evaluated(layout: ParameterLayout, expression: Expression, points: np.ndarray) -> np.ndarray:
    shape = (len(points), len(layout.dataset.series))
    return np.broadcast_to(layout.scope(points).evaluate(expression), shape)


def _linearised(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    value = function(x[None])[0]
    return value, (function(x + np.diag(units)) - value).T / ((x + units) - x)
