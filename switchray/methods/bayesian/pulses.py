"""Points with changes moved onto the rows that a fit misses, where a short pulse may be.

A pulse of a few rows is a mode too narrow for draws from the prior to hit, with nothing around it
that leads there. But its rows stand out among the residuals (see `prediction.windows`). The two
changes that the fit needs least are taken out of a schedule, and put back around such a window.
Times and values may be expressions, such as `t1 + d` or a tied `a`, so the unknowns that give the
wanted ones come from a Gauss-Newton step. Points are x[point, unknown].
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.parameters.change_times import onto_window
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.prior_transform import PriorTransform
from switchray.prediction.windows import Window, misfit_windows
from switchray.spec.changes import estimated_times
from switchray.spec.expressions import Expression
from switchray.spec.model import Schedule

_PRIOR_DRAWS = 256
_WIDENING = 2  # of the draws' normal scores, for the range in which a point may lie: about ±5.5
_DIFFERENCE = 1e-3  # of an unknown's spread under the prior, for the Jacobian
_ROOMY = 1.001  # times `min_gap`, so that rounding does not break it
# Of the largest height that the prior allows. One of them has 89% of the gain of the best height.
_HEIGHTS = np.outer(2.0 ** -np.arange(24), [1, -1]).ravel()


def pulse_points(problem: Problem, prior: PriorTransform, x: np.ndarray) -> np.ndarray:
    """Rough points, from a good x[unknown]; none if no rows stand out, or no change could help."""
    layout, found = problem.layout, [np.zeros((0, len(x)))]
    times = set(estimated_times(layout.model))
    others = times.difference(*(each.times for each in layout.model.switching.values()))
    groups = _changing_together(layout, times)
    if not (groups or others) or not (windows := misfit_windows(problem, x)):
        return found[0]
    z = prior.draw(_PRIOR_DRAWS, np.random.default_rng(0))
    spread = np.subtract(*np.nanquantile(prior.constrain(z), [0.75, 0.25], axis=0))
    extremes = np.vstack([prior.constrain(_WIDENING * z), x])
    for window, schedules in product(windows, groups):
        steps = _StepFunctions(layout, schedules, x, window.subject, spread)
        found.append(_around_window(problem, steps, x, window, extremes))
    for window in windows if others else ():  # the times of events and conditions
        ends = window.begin, window.end
        found += onto_window(layout, x, _DIFFERENCE * spread, window.subject, ends)
    return _within(extremes, np.vstack(found))


def _changing_together(layout: ParameterLayout, estimated: set[Expression]) -> list[list[Schedule]]:
    """The schedules with two changes or more and an estimated time, grouped by their times."""
    model, groups = layout.model, dict[tuple[Expression, ...], list[Schedule]]()
    constant = {*model.parameters, *model.regimes[0].let}  # unlike a value for each row's label
    for each in model.switching.values():
        movable = len(each.times) > 1 and estimated.intersection(each.times)
        if movable and model.regimes[0].names(*each.entries()) <= constant:
            groups.setdefault(each.times, []).append(each)
    return list(groups.values())


class _StepFunctions:
    """Between points and their times[point, change] and values[point, segment, function].

    There is a function for each schedule and each subject that has the times of the given one.
    """

    def __init__(
        self,
        layout: ParameterLayout,
        schedules: list[Schedule],
        x: np.ndarray,
        subject: int,
        spread: np.ndarray,
    ) -> None:
        self._layout, self._schedules, self._spread = layout, schedules, spread
        (times,) = self._table(schedules[0].times, x[None])
        self._subjects = np.flatnonzero((times == times[:, [subject]]).all(axis=0))
        self.min_gap = max(each.min_gap for each in schedules)
        # bool[schedule, function]
        self.members = np.eye(len(schedules), dtype=bool).repeat(len(self._subjects), axis=1)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values."""
        values = [self._table(each.values, x)[..., self._subjects] for each in self._schedules]
        times = self._table(self._schedules[0].times, x)[..., self._subjects[0]]
        return times, np.concatenate(values, axis=2)

    def solver(self, x: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The function that gives the points nearest to x[unknown] with given times and values."""
        probes = x + _DIFFERENCE * np.vstack([np.zeros(len(x)), np.diag(self._spread)])
        tables = [np.nan_to_num(each).reshape(len(probes), -1) for each in self.at(probes)]
        inverses = [np.linalg.pinv((each[1:] - each[0]) / _DIFFERENCE, 1e-9) for each in tables]

        def points(times: np.ndarray, values: np.ndarray) -> np.ndarray:
            parts = zip((times, values), tables, inverses, strict=True)
            moves = ((new.reshape(len(new), -1) - old[0]) @ inverse for new, old, inverse in parts)
            return x + self._spread * sum(moves)

        return points

    def _table(self, entries: Sequence[Expression], x: np.ndarray) -> np.ndarray:
        """[point, entry, subject]"""
        scope, shape = self._layout.scope(x), (len(x), len(self._layout.dataset.series))
        return np.stack([np.broadcast_to(scope.evaluate(each), shape) for each in entries], axis=1)


def _around_window(
    problem: Problem, steps: _StepFunctions, x: np.ndarray, window: Window, extremes: np.ndarray
) -> np.ndarray:
    """One point: the best with a pulse in the window, in one of the schedules."""
    lacking = max(_ROOMY * steps.min_gap - (window.end - window.begin), 0.0)
    ends = np.array([window.begin - lacking / 2, window.end + lacking / 2])
    x, times, values = _less_two_changes(problem, steps, x)
    largest = np.nanmax(np.abs(steps.at(extremes)[1] - values.mean(axis=0)), axis=(0, 1))
    heights = (_HEIGHTS[:, None, None] * steps.members * largest).reshape(-1, len(largest))
    points = _within(extremes, steps.solver(x)(*_with_pulse(times, values, ends, heights)))
    return points[problem.log_likelihood(points).argmax()]


def _less_two_changes(
    problem: Problem, steps: _StepFunctions, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best point in which two changes do nothing, and the other times and their values.

    Each of the two goes with the value on one side of it.
    """
    (times,), (values,) = steps.at(x[None])
    options = [
        (np.delete(times, pair), np.delete(values, segments, axis=0))
        for pair in combinations(range(len(times)), 2)
        for segments in product(*((change, change + 1) for change in pair))
        if segments[0] != segments[1]
    ]
    empty, flat = times[[0, 0]], np.zeros((1, 1))
    padded = zip(*(_with_pulse(*option, empty, flat) for option in options), strict=True)
    points = steps.solver(x)(*map(np.concatenate, padded))
    best = int(problem.log_likelihood(points).argmax())
    return points[best], *options[best]


def _with_pulse(
    times: np.ndarray, values: np.ndarray, ends: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One point's times and values, with each of heights[point, function] added between `ends`."""
    new = np.sort(np.append(times, ends))
    starts = np.append(-np.inf, new)
    inside = (starts >= ends[0]) & (starts < ends[1])
    pulsed = values[times.searchsorted(starts, "right")] + inside[:, None] * heights[:, None]
    return np.tile(new, (len(heights), 1)), pulsed


def _within(extremes: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x.clip(np.nanmin(extremes, axis=0), np.nanmax(extremes, axis=0))
