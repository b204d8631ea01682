"""Predictive bands, forecasts, trajectories of the states, and pointwise log-likelihoods."""

import numpy as np
from scipy.special import ndtri

from switchray.distributions.densities import draw
from switchray.likelihood.independent import solves_every_state
from switchray.likelihood.path_error_control import with_accurate_paths
from switchray.likelihood.problem import Problem
from switchray.methods.filtered import add_filter_results
from switchray.methods.options import LikelihoodOptions
from switchray.methods.result import Fit, Groups, Variable
from switchray.methods.scored_values import scored_values
from switchray.prediction import horizon as future
from switchray.prediction.bands import bands
from switchray.spec.expressions import Distribution

_BAND_DRAWS = 256
_NOISE_DRAWS = 1024
_MOST_VALUES = 4_000_000  # in one array: long series get fewer draws
_BANDS = ("quantile", "subject", "row")
_DRAWS = ("chain", "draw", "subject", "row")


def add_predictions(
    fit: Fit, problem: Problem, x: np.ndarray, options: LikelihoodOptions, rng: np.random.Generator
) -> None:
    """From draws x[chain, draw, unknown] or x[draw, unknown]. A point estimate is one draw."""
    x = x if x.ndim == 3 else x[None]
    fit.scored = scored_values(problem, x[0, 0])
    if problem.grids.unscored:
        fit.notes.append(
            f"{problem.grids.unscored} observation(s) were left unscored, since their "
            "`increment` begins before `start`."
        )
    if problem.model.likelihood == "filtered":
        from switchray.prediction.filtered import filtered_groups

        add_filter_results(fit, problem, _flat(x), options, rng)
        groups = filtered_groups(problem, _flat(x), options, rng)
        fit.add_groups({name: _variables(group, x) for name, group in groups.items()})
        return
    if options.predictions != "none":
        fit.add_groups(_bands(problem, _thinned(problem, _flat(x)), rng))
    if options.forecast:
        fit.add_groups(_forecast(problem, _thinned(problem, _flat(x)), options.forecast, rng))
    if options.pointwise or options.predictions == "draws":
        fit.add_groups(_for_every_draw(problem, x, options, rng))


def _bands(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> Groups:
    if not solves_every_state(problem.model):
        problem = _accurate_in_states(problem, x)
    trace = problem.trajectories(x)
    return {
        "posterior_predictive": {
            column: Variable(_BANDS, _predictive_bands(family, trace.arguments[column], rng))
            for column, family in _families(problem).items()
        },
        "states": {name: Variable(_BANDS, bands(path)) for name, path in trace.states.items()},
    }


def _forecast(problem: Problem, x: np.ndarray, horizon: float, rng: np.random.Generator) -> Groups:
    model, series = problem.model, problem.dataset.series
    ahead = future.steps_ahead(model, problem.dataset, horizon)
    longer = Problem(
        model, future.extended(model, problem.dataset, ahead), problem.solver, problem.substeps
    )
    trace = _accurate_in_states(longer, x).trajectories(x)
    rows = np.array([len(each.times) for each in series])[:, None] + np.arange(len(ahead))

    def past_the_end(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, rows[None], axis=2)

    dims = ("quantile", "subject", "ahead")
    times = np.array([each.times[-1] + ahead for each in series])
    predicted = {
        column: _predictive_bands(family, tuple(map(past_the_end, trace.arguments[column])), rng)
        for column, family in _families(problem).items()
    }
    variables = {column: Variable(dims, values) for column, values in predicted.items()}
    return {"predictions": {**variables, "time": Variable(dims[1:], times)}}


def _for_every_draw(
    problem: Problem, x: np.ndarray, options: LikelihoodOptions, rng: np.random.Generator
) -> Groups:
    flat = _flat(x)
    scores: dict[str, list[np.ndarray]] = {column: [] for column in problem.model.observed}
    drawn: dict[str, list[np.ndarray]] = {column: [] for column in problem.model.observed}
    for first in range(0, len(flat), _BAND_DRAWS):
        trace = problem.trajectories(flat[first : first + _BAND_DRAWS])
        for column, family in _families(problem).items():
            scores[column] += [trace.log_likelihood[column]] if options.pointwise else []
            if options.predictions == "draws":
                drawn[column].append(draw(family, trace.arguments[column], rng))

    def group(blocks: dict[str, list[np.ndarray]]) -> dict[str, Variable]:
        return {
            column: Variable(
                _DRAWS, np.concatenate(parts).reshape(*x.shape[:2], *parts[0].shape[1:])
            )
            for column, parts in blocks.items()
            if parts
        }

    groups = {"log_likelihood": group(scores), "posterior_predictive_draws": group(drawn)}
    return {name: variables for name, variables in groups.items() if variables}


def _predictive_bands(
    family: str, arguments: tuple[np.ndarray, ...], rng: np.random.Generator
) -> np.ndarray:
    draws, cells = len(arguments[0]), arguments[0][0].size
    stratified = family in ("Normal", "LogNormal")
    wanted = min(_BAND_DRAWS if stratified else _NOISE_DRAWS, max(_MOST_VALUES // cells, 64))
    if (copies := wanted // draws) > 1:
        arguments = tuple(np.repeat(each, copies, axis=0) for each in arguments)
    if not stratified:
        return bands(draw(family, arguments, rng))
    # Evenly spread noise, the same in every row, gives smooth bands from few draws.
    loc, scale = arguments
    noise = rng.permutation(ndtri((np.arange(len(loc)) + 0.5) / len(loc)))
    with np.errstate(all="ignore"):
        normal = bands(loc + scale * noise[:, None, None])
        return normal if family == "Normal" else np.exp(normal)


def _accurate_in_states(problem: Problem, x: np.ndarray) -> Problem:
    few = x[:: max(1, len(x) // 8)]
    lengths = np.array([len(series.times) for series in problem.dataset.series])
    rows = np.arange(lengths.max()) < lengths[:, None]  # the rest is padding
    return with_accurate_paths(problem, lambda each: each.trajectories(few).states, rows)


def _thinned(problem: Problem, x: np.ndarray) -> np.ndarray:
    cells = problem.longest * len(problem.dataset.series)
    count = min(len(x), _BAND_DRAWS, max(_MOST_VALUES // cells, 16))
    return x[np.linspace(0, len(x) - 1, count).astype(int)]


def _families(problem: Problem) -> dict[str, str]:
    written = problem.model.regimes[0].observations
    return {name: each.family for name, each in written.items() if isinstance(each, Distribution)}


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


def _variables(
    group: dict[str, tuple[tuple[str, ...], np.ndarray]], x: np.ndarray
) -> dict[str, Variable]:
    """With a first dimension `draw` split into the chains of x."""
    return {
        name: Variable(("chain", *dims), values.reshape(*x.shape[:2], *values.shape[1:]))
        if dims[0] == "draw"
        else Variable(dims, values)
        for name, (dims, values) in group.items()
    }
