"""What a filtered model says of each next row."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from switchray.distributions.densities import data_term
from switchray.likelihood.filtered import one_step
from switchray.likelihood.filtered.linear import measurement
from switchray.likelihood.path_error_control import with_accurate_paths
from switchray.likelihood.problem import Problem
from switchray.prediction import horizon as future
from switchray.prediction import mixtures
from switchray.prediction.bands import QUANTILES, bands
from switchray.prediction.mixtures import Component

Variable = tuple[tuple[str, ...], np.ndarray]
Groups = dict[str, dict[str, Variable]]

_ROWS = ("subject", "row")
_BANDS = ("quantile", *_ROWS)
_DRAWS = 256
_SAMPLES = 1024  # of a mixture without a closed form, at each row
_MOST_ROWS_BETWEEN = 1000
_MOST_VALUES = 16_000_000  # in one trace: large problems get fewer draws


class Wanted(Protocol):
    @property
    def predictions(self) -> str: ...
    @property
    def forecast(self) -> float: ...
    @property
    def pointwise(self) -> bool: ...


def filtered_groups(
    problem: Problem, x: np.ndarray, options: Wanted, rng: np.random.Generator
) -> Groups:
    """The groups to store, from draws x[draw, unknown]."""
    groups: Groups = {}
    if options.predictions != "none":
        trace = _trace(problem, _thinned(problem, x))
        predictive = _predictive(problem, trace, rng)
        groups["posterior_predictive"] = {k: (_BANDS, v) for k, v in predictive.items()}
    if options.forecast:
        groups["predictions"] = _forecast(problem, x, options.forecast, rng)
    if options.pointwise or options.predictions == "draws":
        blocks: dict[tuple[str, str], list[np.ndarray]] = {}
        for group, column, values in _for_every_draw(problem, x, options, rng):
            blocks.setdefault((group, column), []).append(values)
        for (group, column), parts in blocks.items():
            groups.setdefault(group, {})[column] = ("draw", *_ROWS), np.concatenate(parts)
    return {name: group for name, group in groups.items() if group}


def _trace(problem: Problem, x: np.ndarray) -> one_step.Trace:
    """Arrays [draw, subject, row, ...]."""
    trace: one_step.Trace = problem.by_row(one_step.trace, x)
    return trace


def _affordable_draws(problem: Problem) -> int:
    each_row = 6 * one_step.members(problem.model)
    cells = problem.longest * len(problem.dataset.series)
    return int(np.clip(_MOST_VALUES // (cells * each_row), 16, _DRAWS))


def _thinned(problem: Problem, x: np.ndarray) -> np.ndarray:
    return x[np.linspace(0, len(x) - 1, min(len(x), _affordable_draws(problem))).astype(int)]


def _components(problem: Problem, trace: one_step.Trace, column: str) -> list[Component]:
    """The distribution of a column, given the earlier rows."""
    return [
        Component(measurement(regime, column).family, *members)
        for regime, members in zip(problem.model.regimes, trace.predictive[column], strict=True)
    ]


def _predictive(
    problem: Problem, trace: one_step.Trace, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    columns = problem.model.observed
    return {name: _mixture_bands(_components(problem, trace, name), rng) for name in columns}


def _mixture_bands(parts: list[Component], rng: np.random.Generator) -> np.ndarray:
    draws, subjects, rows = parts[0].weights.shape[:3]
    if draws == 1 and {part.family for part in parts} in ({"Normal"}, {"LogNormal"}):
        return mixtures.normal_quantiles(parts, QUANTILES)[:, 0]
    samples = min(_SAMPLES, max(_MOST_VALUES // (8 * subjects * rows), 256))
    return bands(np.concatenate([mixtures.drawn(parts, rng) for _ in range(-(-samples // draws))]))


def _forecast(
    problem: Problem, x: np.ndarray, horizon: float, rng: np.random.Generator
) -> dict[str, Variable]:
    model, series = problem.model, problem.dataset.series
    ahead = future.steps_ahead(model, problem.dataset, horizon)
    # A long horizon is reported at fewer times, but regimes switch at the data's own spacing.
    gap = None if model.is_discrete else future.usual_gap(problem.dataset)
    every = int(np.clip(round(ahead[0] / gap), 1, _MOST_ROWS_BETWEEN)) if gap else 1
    passed = np.linspace(0, ahead[-1], every * len(ahead) + 1)[1:]
    extended = future.extended(model, problem.dataset, passed)
    longer = Problem(model, extended, problem.solver, problem.substeps)
    rows = np.array([len(each.times) for each in series])[:, None]
    rows = rows + np.arange(every - 1, len(passed), every)
    reported = np.zeros((len(series), rows.max() + 1), bool)
    np.put_along_axis(reported, rows, True, axis=1)

    def few_bands(each: Problem) -> dict[str, np.ndarray]:
        # The same noise each time, so that only the solver differs.
        return _predictive(each, _trace(each, x[:: max(1, len(x) // 8)]), np.random.default_rng(0))

    longer = with_accurate_paths(longer, few_bands, reported)
    found = {
        column: (("quantile", "subject", "ahead"), np.take_along_axis(whole, rows[None], 2))
        for column, whole in _predictive(longer, _trace(longer, _thinned(longer, x)), rng).items()
    }
    times = np.array([each.times[-1] + ahead for each in series])
    return {**found, "time": (("subject", "ahead"), times)}


def _for_every_draw(
    problem: Problem, x: np.ndarray, options: Wanted, rng: np.random.Generator
) -> Iterator[tuple[str, str, Any]]:
    size, observed = _affordable_draws(problem), problem.inputs(tight=True).grids.points.observed
    for first in range(0, len(x), size):
        trace = _trace(problem, x[first : first + size])
        for column, scores in trace.log_likelihood.items():
            if options.pointwise:
                family = measurement(problem.model.regimes[0], column).family
                y = problem.at_rows(np.asarray(observed[column])[None, : scores.shape[1]])
                yield "log_likelihood", column, scores + data_term(family, y)
            if options.predictions == "draws":
                drawn = mixtures.drawn(_components(problem, trace, column), rng)
                yield "posterior_predictive_draws", column, drawn
