"""The search for a short pulse: two changes so close that no start falls between them.

Moving one change at a time gains nothing there, but the rows of a missed pulse stand out among the
residuals. So every window of rows is tested for a shift in the mean or in the variance of the
quantile residuals, by the likelihood ratio (the scan statistic for an epidemic change; Levin and
Kline 1985, Statistics in Medicine 4, 469-488). Local optimisations then start with changes moved
onto the windows that stand out most. The scan takes O(n log n) time for n rows.
"""

from math import log
from typing import NamedTuple

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.methods.point_estimation.change_times import onto_window
from switchray.optimisation.multi_start import SAME_VALUE, multi_start
from switchray.optimisation.objective import Objective, Points
from switchray.prediction.residuals import quantile_residuals
from switchray.spec.changes import change_parameters, estimated_times
from switchray.spec.labels import split_label

# Among the windows of n rows of pure noise the largest log ratio is about log n. A pulse that
# exceeds it by less than this is no better than noise, and not worth a search.
ABOVE_NOISE = 2.0
WIDTH_RATIO = 1.2  # between the widths tried: the nearest one has 90% of a pulse's log ratio
LEAST_VARIANCE = 0.01  # residuals that are nearly zero, as where a fit interpolates, are no pulse
# These bound the cost where a wrong model leaves many windows that fit badly.
MOST_WINDOWS, MOST_STARTS = 4, 64


class Window(NamedTuple):
    """A stretch of one subject's rows, or of all subjects' together."""

    log_ratio: float
    begin: float
    end: float
    subject: int = 0


def with_pulses(problem: Problem, objective: Objective, optima: Points) -> Points:
    """The local optima, the best of which has gone on to any missed pulses that improve on it.

    If it found one, the second best goes on too: two must reach an optimum to confirm it.
    """
    times = estimated_times(problem.model)
    # One change that acts through the dynamics shows in all later rows, so the starts find it.
    if not times or (len(times) == 1 and not objective.knots.jumps):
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


def scan(times: np.ndarray, residuals: np.ndarray) -> list[Window]:
    """The windows that stand out among standard normal residuals[value] at times[value].

    They do not overlap, and the best is first. Each ends halfway to the neighbouring times.
    """
    known = np.isfinite(residuals)
    places, at = np.unique(times[known], return_inverse=True)
    if len(places) < 2:
        return []
    edges = np.concatenate([places[:1], places[:-1] + np.diff(places) / 2, places[-1:]])
    sums = [np.bincount(at, residuals[known] ** power) for power in range(3)]
    running = np.pad(np.cumsum(sums, axis=1), ((0, 0), (1, 0)))
    widths = WIDTH_RATIO ** np.arange(log(len(places) / 2, WIDTH_RATIO) + 1)
    found: list[Window] = []
    for width in np.unique(widths.astype(int)):
        count, total, squares = running[:, width:] - running[:, :-width]
        variance = np.maximum(squares / count, LEAST_VARIANCE)
        ratios = np.maximum(total**2 / count, count * (variance - 1 - np.log(variance))) / 2
        for _ in range(MOST_WINDOWS):
            if ratios[first := int(ratios.argmax())] > log(len(places)) + ABOVE_NOISE:
                found.append(Window(ratios[first], edges[first], edges[first + width]))
                ratios[max(first - width, 0) : first + width] = 0.0
    return _best_apart(found)


def _best_apart(windows: list[Window]) -> list[Window]:
    kept: list[Window] = []
    for new in sorted(windows, reverse=True):
        rivals = (old for old in kept if old.subject == new.subject)
        if all(new.end <= old.begin or old.end <= new.begin for old in rivals):
            kept.append(new)
    return kept[:MOST_WINDOWS]


def _windows(problem: Problem, x: np.ndarray) -> list[Window]:
    """Over all columns. Subjects are pooled where they share their times of change."""
    model, series = problem.model, problem.dataset.series
    # The generator only breaks the ties of counts, and leaves the fit's own numbers alone.
    residuals, _ = quantile_residuals(problem, x, np.random.default_rng(0))
    names = change_parameters(model)
    shared = not any(model.parameters[n].per_subject or split_label(n)[1] for n in names)
    everyone = range(len(series))
    found = []
    for subjects in [list(everyone)] if shared else [[each] for each in everyone]:
        times = np.concatenate([series[each].times for each in subjects])
        for column in residuals.values():
            values = np.concatenate([column[each, : len(series[each].times)] for each in subjects])
            found += [window._replace(subject=subjects[0]) for window in scan(times, values)]
    return _best_apart(found)


def _starts(problem: Problem, objective: Objective, x: np.ndarray) -> np.ndarray:
    """[n, unknown]: the allowed points with changes on a window, the best window's first."""
    coordinates, starts = objective.coordinates, [np.zeros((0, len(x)))]
    units = coordinates.typical_size(x)
    for window in _windows(problem, x):
        moved = np.array([*onto_window(problem.layout, x, units, window.subject, window[1:3])])
        moved = moved.reshape(-1, len(x))
        moved = moved[((moved >= coordinates.lower) & (moved <= coordinates.upper)).all(axis=1)]
        if len(moved):
            moved = objective.project(moved, np.full(len(moved), -1))  # to keep `min_gap`
            starts.append(moved[np.isfinite(objective.values(moved))])
    return np.vstack(starts)[:MOST_STARTS]
