"""Points of a model in which two changes enclose a short pulse, for `sampling.scan` to try.

The two changes that the fit misses least are taken out of a schedule, and put back around a window
of rows. Times and values may be expressions, such as `t1 + d` or a tied `a`, so the unknowns that
give the wanted ones come from a Gauss-Newton step. Points are x[point, unknown].
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from switchray import progress
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.prior_transform import PriorTransform
from switchray.sampling.scan import improved, promising_pulses
from switchray.sampling.smc.missed_modes import BETTER
from switchray.spec.expressions import Expression
from switchray.spec.model import Model

LogLikelihood = Callable[[np.ndarray], np.ndarray]

_PRIOR_DRAWS = 256
_WIDENING = 2  # of the draws' normal scores, for the range in which a pulse may lie: about ±5.5
_DIFFERENCE = 1e-3  # of an unknown's spread under the prior, for the Jacobian


class Steps(NamedTuple):
    """Step functions that change together."""

    times: tuple[Expression, ...]
    values: list[tuple[Expression, ...]]  # for each function, one more than the times


def scanned_steps(model: Model) -> list[Steps]:
    """The schedules with two changes or more, of which some time is estimated."""
    regime, together = model.regimes[0], dict[tuple[Expression, ...], Steps]()
    for each in model.switching.values():
        names = regime.names(*each.times, *each.values) - regime.let.keys()
        constant = names <= model.parameters.keys()  # not so with a parameter for each row's label
        if len(each.times) > 1 and constant and regime.names(*each.times) & set(model.estimated):
            together.setdefault(each.times, Steps(each.times, [])).values.append(each.values)
    return list(together.values())


def with_pulses(log_likelihood: LogLikelihood, prior: PriorTransform, x: np.ndarray) -> np.ndarray:
    """The best allowed points that pulses make of x[unknown]. Each builds on those that helped."""
    found = [np.zeros((0, len(x)))]
    if not (all_steps := scanned_steps(prior.layout.model)):
        return found[0]
    z = prior.draw(_PRIOR_DRAWS, np.random.default_rng(0))
    spread = np.subtract(*np.nanquantile(prior.constrain(z), [0.75, 0.25], axis=0))
    extremes = np.vstack([prior.constrain(_WIDENING * z), x])
    level = log_likelihood(x[None])[0]
    for steps, subjects, function in _tasks(prior.layout, all_steps):
        entries = _Entries(prior.layout, steps, subjects, spread)
        for _ in range(len(steps.times) // 2):
            if progress.out_of_time():
                return np.vstack(found)
            points, values = _scan(log_likelihood, prior, entries, function, x, extremes)
            found.append(points[np.isfinite(values)])
            if values.max() < level + BETTER:
                break
            x, level = points[values.argmax()], values.max()
    return np.vstack(found)


def _tasks(
    layout: ParameterLayout, all_steps: list[Steps]
) -> Iterator[tuple[Steps, list[int], int]]:
    """Each step function's index, with the subjects that share its times."""
    everyone, model = list(range(len(layout.dataset.series))), layout.model
    own = {name for name, parameter in model.parameters.items() if parameter.per_subject}
    for steps in all_steps:
        apart = model.regimes[0].names(*steps.times) & own
        for subjects in [[each] for each in everyone] if apart else [everyone]:
            yield from ((steps, subjects, function) for function in range(len(steps.values)))


class _Entries:
    """Between points and their times[point, change] and values[point, segment, series].

    A series is one step function of one subject, and the subjects of a function are adjacent.
    """

    def __init__(
        self, layout: ParameterLayout, steps: Steps, subjects: list[int], spread: np.ndarray
    ) -> None:
        self.layout, self.steps, self.subjects, self.spread = layout, steps, subjects, spread

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values."""
        scope, shape = self.layout.scope(x), (len(x), len(self.layout.dataset.series))

        def table(entries: Sequence[Expression]) -> np.ndarray:
            columns = [np.broadcast_to(scope.evaluate(each), shape) for each in entries]
            return np.stack(columns, axis=1)[..., self.subjects]

        values = np.concatenate([table(each) for each in self.steps.values], axis=2)
        return table(self.steps.times)[..., 0], values

    def solver(self, x: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The function that gives the points nearest to x[unknown] with given times and values."""
        probes = x + _DIFFERENCE * np.vstack([np.zeros(len(x)), np.diag(self.spread)])
        tables = [np.nan_to_num(each).reshape(len(probes), -1) for each in self.at(probes)]
        inverses = [np.linalg.pinv((each[1:] - each[0]) / _DIFFERENCE, 1e-9) for each in tables]

        def points(times: np.ndarray, values: np.ndarray) -> np.ndarray:
            parts = zip((times, values), tables, inverses, strict=True)
            moves = ((new.reshape(len(new), -1) - old[0]) @ inverse for new, old, inverse in parts)
            return x + self.spread * sum(moves)

        return points


def _scan(
    log_likelihood: LogLikelihood,
    prior: PriorTransform,
    entries: _Entries,
    function: int,
    x: np.ndarray,
    extremes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The points with the best pulses in one step function, and their log-likelihoods."""
    x, times, values = _less_two_changes(log_likelihood, entries, x)
    extreme_times, extreme_values = entries.at(extremes)
    edges = _edges(entries, np.nanmin(extreme_times), np.nanmax(extreme_times))
    pulsing = np.arange(values.shape[1]) // len(entries.subjects) == function
    solve = entries.solver(x)

    def points(pulses: np.ndarray) -> np.ndarray:
        window = edges[pulses[:, :2].astype(int)]
        return solve(*_with_pulse(times, values, window, pulses[:, 2:] * pulsing))

    def within_prior(pulses: np.ndarray) -> np.ndarray:
        return points(pulses).clip(np.nanmin(extremes, axis=0), np.nanmax(extremes, axis=0))

    def allowed_score(pulses: np.ndarray) -> np.ndarray:
        x = within_prior(pulses)
        return np.where(prior.allowed(x), log_likelihood(x), -np.inf)

    largest = np.nanmedian(np.abs(extreme_values - values.mean(axis=0))[..., pulsing].max(axis=1))
    pulses = promising_pulses(lambda each: log_likelihood(points(each)), len(edges) - 1, largest)
    pulses, scores = improved(allowed_score, pulses, len(edges) - 1)
    return within_prior(pulses), scores


def _less_two_changes(
    log_likelihood: LogLikelihood, entries: _Entries, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best point in which two changes do nothing, and the other times and their values.

    Each of the two goes with the value on one side of it.
    """
    (times,), (values,) = entries.at(x[None])
    options = [
        (np.delete(times, pair), np.delete(values, segments, axis=0))
        for pair in combinations(range(len(times)), 2)
        for segments in product(*((change, change + 1) for change in pair))
        if segments[0] != segments[1]
    ]
    empty, flat = np.full((1, 2), times[0]), np.zeros((1, 1))
    padded = zip(*(_with_pulse(*option, empty, flat) for option in options), strict=True)
    points = entries.solver(x)(*map(np.concatenate, padded))
    best = int(log_likelihood(points).argmax())
    return points[best], *options[best]


def _with_pulse(
    times: np.ndarray, values: np.ndarray, windows: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step functions with heights[pulse, series] added within windows[pulse, 2]."""
    new = np.sort(np.hstack([np.broadcast_to(times, (len(windows), len(times))), windows]), axis=1)
    starts = np.hstack([np.full((len(new), 1), -np.inf), new])
    inside = (starts >= windows[:, :1]) & (starts < windows[:, 1:])
    return new, values[times.searchsorted(starts, "right")] + inside[..., None] * heights[:, None]


def _edges(entries: _Entries, earliest: float, latest: float) -> np.ndarray:
    """The times halfway between the rows that lie in this range, and the range's ends."""
    rows = np.unique(np.hstack([entries.layout.dataset.series[i].times for i in entries.subjects]))
    middles = rows[:-1] + np.diff(rows) / 2
    return np.hstack([earliest, middles[(middles > earliest) & (middles < latest)], latest])
