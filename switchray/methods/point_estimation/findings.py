"""What the user should know about an optimum, in words."""

from collections.abc import Iterable, Iterator
from math import inf

import numpy as np

from switchray.methods.point_estimation.solution import Solution
from switchray.methods.reporting import listed
from switchray.methods.result import Diagnostic, Doubt
from switchray.optimisation.covariance import Covariance
from switchray.optimisation.multi_start import count_agreeing
from switchray.optimisation.profile import SMOOTH_DROP
from switchray.spec.labels import table_name

NEARLY_ALL = 0.9  # of the range of a change: an interval this wide does not locate it
COLLAPSED = 1e-8  # of the start value: a scale this small is zero but for rounding
ELSEWHERE = 4.0  # standard errors from the estimate, beyond which a good optimum is another one


def warnings(solution: Solution, covariance: Covariance) -> Iterator[Diagnostic]:
    """The reasons to doubt the optimum or its intervals, each with what to try."""
    _, objective, local_optima, optimum, profiles = solution
    starts = len(local_optima.values)
    if not optimum.converged:
        yield Diagnostic(
            Doubt.CONVERGENCE,
            "The optimiser had not converged when it stopped; try other starts, or add bounds.",
        )
    elif objective.rules.target == inf and count_agreeing(objective, local_optima) == 1 < starts:
        yield Diagnostic(
            Doubt.SEARCH,
            f"Only one of {starts} starts reached the best optimum, so a better one may "
            "exist; raise `starts`, or give better start values.",
        )
    if len(useless := np.flatnonzero(covariance.without_effect)):
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            f"Not identifiable: {_named(solution, useless)}. The fit is as "
            "good at very different values; fix, bound or remove each, or give it a prior.",
        )
    confounded = covariance.undetermined & ~covariance.without_effect & ~_held_by_bound(covariance)
    if len(collapsed := _collapsed(solution, covariance)):
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            "There is no maximum: the density grows without limit as "
            f"{_named(solution, collapsed)} shrinks to its bound. Give it a `min` above that, "
            "or fix it, or sample with `smc`.",
        )
    elif names := _named(solution, np.flatnonzero(confounded)):
        if covariance.saddle:
            yield Diagnostic(
                Doubt.CONVERGENCE,
                f"The Hessian is not negative definite in {names}, so this "
                "is no maximum; give them other start values, distinct from each other.",
            )
        else:
            yield Diagnostic(
                Doubt.IDENTIFICATION,
                f"The Hessian is singular: the data cannot tell {names} "
                "apart, so they have no standard errors; fix one, or estimate their combination.",
            )
    level = np.flatnonzero(covariance.beside_plateau & ~covariance.undetermined).tolist()
    if too_short := [j for j in level if j not in profiles]:
        yield Diagnostic(
            Doubt.APPROXIMATION,
            f"The interval of {_named(solution, too_short)} is too short: the fit is nearly as "
            "good at one of its ends. Set `profile: true`, or sample with `smc`.",
        )
    if anywhere := [j for j in objective.knots.columns if _fits_anywhere(solution, j)]:
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            f"Not identifiable: {_named(solution, anywhere)}. The change fits about as well all "
            "over its range; try a model without it, or `smc` for its whole posterior.",
        )


def notes(solution: Solution, covariance: Covariance) -> Iterator[str]:
    """What is worth knowing, but no reason for doubt."""
    _, _, local_optima, optimum, profiles = solution
    if len(bounded := np.flatnonzero(covariance.at_bound * ~covariance.without_effect)):
        yield (
            f"On a bound: {_named(solution, bounded)}. A standard error, t and Wald interval "
            "do not have their usual meaning there."
        )
    if vague := [j for j, each in profiles.items() if each.open_ends and j not in bounded]:
        yield f"The interval reaches the end of the range for {_named(solution, vague)}."
    errors = covariance.standard_errors(np.eye(len(optimum.x)))
    errors[list(profiles)] = np.nan  # their intervals cover every optimum that is as good
    rivals = local_optima.x[local_optima.values > optimum.value - SMOOTH_DROP]
    if len(apart := np.flatnonzero((np.abs(rivals - optimum.x) > ELSEWHERE * errors).any(axis=0))):
        yield (
            f"Another optimum fits about as well with other values of {_named(solution, apart)}; "
            "the standard errors describe this one only."
        )


def _fits_anywhere(solution: Solution, column: int) -> bool:
    objective, profile = solution.objective, solution.profiles[column]
    lower, upper = objective.coordinates.lower[column], objective.coordinates.upper[column]
    knots = np.clip(objective.knots.along(solution.optimum.x, column), lower, upper)
    span = np.ptp(knots) if len(knots) else 0.0
    return profile.open_ends == 2 or 0 < NEARLY_ALL * span < profile.upper - profile.lower


def _collapsed(solution: Solution, covariance: Covariance) -> np.ndarray:
    """Scales that have run to their bound, where the curvature is infinite."""
    coordinates = solution.objective.coordinates
    tiny = COLLAPSED * coordinates.typical_size(solution.objective.start)
    on_lower = solution.optimum.x - coordinates.lower < tiny
    return np.flatnonzero(on_lower & (covariance.scale < tiny) & covariance.undetermined)


def _held_by_bound(covariance: Covariance) -> np.ndarray:
    """Those that lack an error only because a bound holds them."""
    by_itself = (np.abs(covariance.flat) == 1).any(axis=0)
    return by_itself & (covariance.at_bound != 0)


def _named(solution: Solution, columns: Iterable[int]) -> str:
    return listed(table_name(*solution.problem.unknowns[j]) for j in columns)
