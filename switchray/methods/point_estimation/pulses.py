"""The search for a short pulse: two changes so close that no start falls between them.

Moving one change at a time gains nothing there, but the rows of a missed pulse stand out among the
residuals. So local optimisations start with changes moved onto the windows that fit worst.
"""

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.optimisation.multi_start import SAME_VALUE, multi_start
from switchray.optimisation.objective import Objective, Points
from switchray.parameters.change_times import onto_window
from switchray.prediction.windows import misfit_windows
from switchray.spec.changes import estimated_times

MOST_STARTS = 64  # it bounds the cost with many changes, any two of which may be the ones to move


def with_pulses(problem: Problem, objective: Objective, optima: Points) -> Points:
    """The local optima, the best of which has gone on to any missed pulses that improve on it.

    If it found one, the second best goes on too: two must reach an optimum to confirm it.
    """
    times = estimated_times(problem.model)
    if len(times) < (2 if _only_pulses(objective) else 1):
        return optima
    x, values = optima.x.copy(), optima.values.copy()
    for index in np.argsort(-optima.values)[:2]:
        for _ in times:
            if not np.isfinite(values[index]) or objective.is_finished(values[index]):
                break
            starts = _starts(problem, objective, x[index])
            if not len(starts):
                break
            found = multi_start(objective, starts).best()
            if found.values[0] < values[index] + SAME_VALUE:
                break
            x[index], values[index] = found.x[0], found.values[0]
        if values[index] == optima.values[index]:
            break
    return Points(x, values)


def _only_pulses(objective: Objective) -> bool:
    """One change that acts through the dynamics shows in all later rows, so the starts find it."""
    return not objective.knots.jumps


def _starts(problem: Problem, objective: Objective, x: np.ndarray) -> np.ndarray:
    """[n, unknown]: the allowed points with changes on a window, the best window's first."""
    coordinates, starts = objective.coordinates, [np.zeros((0, len(x)))]
    units = coordinates.typical_size(x)
    for window in misfit_windows(problem, x):
        ends, only_pulses = (window.begin, window.end), _only_pulses(objective)
        points = onto_window(problem.layout, x, units, window.subject, ends, only_pulses)
        moved = np.reshape([*points], (-1, len(x)))
        moved = moved[((moved >= coordinates.lower) & (moved <= coordinates.upper)).all(axis=1)]
        if len(moved):
            moved = objective.project(moved, np.full(len(moved), -1))  # to keep `min_gap`
            starts.append(moved[np.isfinite(objective.values(moved))])
    return np.vstack(starts)[:MOST_STARTS]
