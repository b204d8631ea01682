"""From a model and a dataset to the fit at the highest point."""

from typing import NamedTuple

import numpy as np

from switchray.data.dataset import Dataset
from switchray.errors import InputError, did_you_mean
from switchray.likelihood.error_control import with_accuracy
from switchray.likelihood.problem import Problem
from switchray.methods.counts import over_counts
from switchray.methods.point_estimation import findings
from switchray.methods.point_estimation.bounds import Bounds, bounds, check_starts
from switchray.methods.point_estimation.covariance import uncertainty
from switchray.methods.point_estimation.estimates import estimates, groups
from switchray.methods.point_estimation.multi_start import Summit, agreeing, climb_from_all, polish
from switchray.methods.point_estimation.objective import Landscape, Points
from switchray.methods.point_estimation.options import OptimiserOptions
from switchray.methods.point_estimation.profile import Profile, profiles
from switchray.methods.point_estimation.scoring import at_fixed_values, scored
from switchray.methods.point_estimation.search_space import search_space
from switchray.methods.reporting import listed
from switchray.methods.result import Doubt, Fit
from switchray.optimisation.curvature import widths
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.ordering import in_order
from switchray.spec.labels import table_name
from switchray.spec.model import Model

BETTER = 0.01  # a profile that rises this far above the summit has found a higher one
MOST_RESTARTS = 4
SAME_LANDSCAPE = 0.5  # in log-likelihood


class _Optimum(NamedTuple):
    landscape: Landscape
    ends: Points
    summit: Summit
    profiles: dict[int, Profile]


def check(model: Model, options: OptimiserOptions) -> None:
    check_starts(model)
    fullest = model.with_counts({k: max(v.changes) for k, v in model.open_switching.items()})
    for name in () if isinstance(options.profile, bool) else options.profile:
        if name not in fullest.estimated:
            hint = did_you_mean(name, fullest.estimated)
            raise InputError(f"method.profile: `{name}` is not an estimated parameter; {hint}")


def maximise(
    model: Model,
    dataset: Dataset,
    options: OptimiserOptions,
    rng: np.random.Generator,
    with_prior: bool,
) -> Fit:
    if model.open_switching:
        return over_counts(
            lambda counted, rng: maximise(counted, dataset, options, rng, with_prior),
            model,
            dataset,
            rng,
        )
    problem = Problem(model, dataset)
    if not problem.unknowns:
        fit = at_fixed_values(problem, options, rng, "the model's fixed values")
        fit.notes.append("Every parameter is fixed, so nothing was estimated.")
        return fit
    given = bounds(problem.layout)
    transform = search_space(problem.layout, given)
    sample = transform.constrain(transform.draw(64, rng))
    spread = np.subtract(*np.quantile(sample, [0.84, 0.16], axis=0)) / 2
    pilot = sample if np.isnan(given.start).any() else given.start[None]
    given = given._replace(start=_complete_start(problem.layout, given, sample))

    earlier: list[_Optimum] = []  # with coarser solvers

    def run(problem: Problem) -> _Optimum:
        landscape = Landscape(problem, transform if with_prior else None, given, spread, options)
        ends = _resumed(landscape, earlier[-1]) if earlier else None
        earlier.append(_optimum(landscape, ends or climb_from_all(landscape, transform, rng)))
        return earlier[-1]

    guarded = with_accuracy(
        problem, options.solver, pilot, run, lambda each: each.summit.x[None], _nearby
    )
    fit = _fit(guarded.result)
    fit.warn(Doubt.SOLVER, *guarded.warnings)
    return scored(fit, guarded.problem, guarded.result.summit.x, options, rng)


def _nearby(optimum: _Optimum) -> np.ndarray:
    """The summit, and two standard errors each way: an unstable step can pass for curvature."""
    landscape, x = optimum.landscape, optimum.summit.x
    boundless = 100 * np.maximum(landscape.units(x), np.abs(x))  # such an error misleads nobody
    errors = widths(optimum.summit.information, boundless)
    moves = np.diag(2 * errors)[errors < boundless]
    points = np.vstack([x - moves, x + moves])
    inside = (points > landscape.bounds.lower) & (points < landscape.bounds.upper)
    return np.vstack([x, points[inside.all(axis=1, where=points != x)]])


def _complete_start(layout: ParameterLayout, given: Bounds, sample: np.ndarray) -> np.ndarray:
    """Without a start, a parameter begins in the middle of its prior."""
    for others in (np.median(sample, axis=0), *sample):
        start = np.where(np.isnan(given.start), others, given.start)
        if in_order(layout, start):
            return start
    names = layout.model.time_names & layout.columns.keys()
    raise InputError(
        f"{layout.model.source}: the start values of {listed(sorted(names))} put changes out "
        "of order, or closer than `min_gap`; give them increasing starts"
    )


def _resumed(landscape: Landscape, earlier: _Optimum) -> Points | None:
    """Climb on from where a coarser solver ended, unless it saw quite another landscape."""
    summit = earlier.summit
    if not abs(landscape.values(summit.x[None])[0] - summit.value) < SAME_LANDSCAPE:
        return None
    return landscape.climb(earlier.ends.x, landscape.factor(summit.x, summit.information))


def _optimum(landscape: Landscape, ends: Points) -> _Optimum:
    asked, unknowns = landscape.options.profile, landscape.problem.unknowns
    columns = [
        j
        for j, unknown in enumerate(unknowns)
        if j in landscape.times or (asked if isinstance(asked, bool) else unknown.name in asked)
    ]
    tried = ends
    for _ in range(MOST_RESTARTS):
        summit = polish(landscape, tried)
        found, visited = profiles(landscape, summit, columns)
        if visited.values.max() < summit.value + BETTER or landscape.is_cut_short(summit.value):
            return _Optimum(landscape, ends, summit, found)
        tried = summit.tried.join(visited)
    return _Optimum(landscape, ends, summit._replace(settled=False), found)


def _fit(optimum: _Optimum) -> Fit:
    landscape, ends, summit, profiled = optimum
    layout = landscape.problem.layout
    found = uncertainty(landscape, summit, profiled)
    fit = Fit(
        estimates=list(estimates(layout, summit.x, found, profiled)),
        metrics={
            "log_likelihood": summit.value - float(landscape.log_prior(summit.x[None])[0]),
            "starts": len(ends.values),
            "starts_at_best": agreeing(landscape, ends),
        },
        groups=groups(ends, found, profiled),
        coords={"parameter": [table_name(*unknown) for unknown in layout.unknowns]},
        diagnostics=list(findings.warnings(landscape, ends, summit, found, profiled)),
        notes=list(findings.notes(landscape, ends, summit, found, profiled)),
    )
    if landscape.prior is not None:
        fit.metrics["log_posterior"] = summit.value
    return fit
