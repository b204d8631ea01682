"""The windows of rows that a fit misses, as where a short pulse has not been found.

Every window is tested for a shift in the mean or in the variance of the quantile residuals, by the
likelihood ratio (the scan statistic for an epidemic change; Levin and Kline 1985, Statistics in
Medicine 4, 469-488). The scan takes O(n log n) time for n rows.
"""

from math import log
from typing import NamedTuple

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.prediction.residuals import quantile_residuals
from switchray.spec.changes import change_parameters
from switchray.spec.labels import split_label

# Among the windows of n rows of pure noise the largest log ratio is about log n. A pulse that
# exceeds it by less than this is no better than noise, and not worth a search.
ABOVE_NOISE = 2.0
WIDTH_RATIO = 1.2  # between the widths tried: the nearest one has 90% of a pulse's log ratio
LEAST_VARIANCE = 0.01  # residuals that are nearly zero, as where a fit interpolates, are no pulse
MOST_WINDOWS = 4  # it bounds the search where a wrong model leaves many that fit badly


class Window(NamedTuple):
    """A stretch of one subject's rows, or of all subjects' together."""

    log_ratio: float
    begin: float
    end: float
    subject: int = 0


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


def misfit_windows(problem: Problem, x: np.ndarray) -> list[Window]:
    """The worst at x[unknown], over all columns. Subjects that share their changes are pooled."""
    model, series = problem.model, problem.dataset.series
    # The generator only breaks the ties of counts, and leaves the fit's own numbers alone.
    residuals = quantile_residuals(problem, x, np.random.default_rng(0))
    names = change_parameters(model)
    shared = not any(model.parameters[n].per_subject or split_label(n)[1] for n in names)
    everyone = range(len(series))
    found = []
    for subjects in [list(everyone)] if shared else [[each] for each in everyone]:
        times = np.concatenate([series[each].times for each in subjects])
        for column, *_ in residuals.values():
            values = np.concatenate([column[each, : len(series[each].times)] for each in subjects])
            found += [window._replace(subject=subjects[0]) for window in scan(times, values)]
    return _best_apart(found)
