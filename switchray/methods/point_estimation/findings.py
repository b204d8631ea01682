"""What the user should know about an optimum, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from switchray.methods.point_estimation.covariance import Uncertainty
from switchray.methods.point_estimation.multi_start import Summit, agreeing
from switchray.methods.point_estimation.objective import Landscape, Points
from switchray.methods.point_estimation.profile import SMOOTH_DROP, Profile
from switchray.methods.reporting import listed
from switchray.methods.result import Diagnostic, Doubt
from switchray.spec.labels import table_name

NEARLY_ALL = 0.9  # of the range of a change
COLLAPSED = 1e-8  # of the start value
ELSEWHERE = 4.0  # standard errors from the estimate, beyond which a good optimum is another one


def warnings(
    landscape: Landscape,
    ends: Points,
    summit: Summit,
    found: Uncertainty,
    profiles: dict[int, Profile],
) -> Iterator[Diagnostic]:
    if landscape.reached_limit:
        yield Diagnostic(
            Doubt.CONVERGENCE, "The search was cut short; raise `max_evaluations` or `max_seconds`."
        )
    elif not summit.settled:
        yield Diagnostic(
            Doubt.CONVERGENCE,
            "The optimiser was still climbing when it stopped; try other starts, or add bounds.",
        )
    elif landscape.options.target is None and agreeing(landscape, ends) == 1 < len(ends.values):
        yield Diagnostic(
            Doubt.SEARCH,
            f"Only one of {len(ends.values)} starts reached the best optimum, so a better one may "
            "exist; raise `starts`, or give better start values.",
        )
    if found.idle.any():
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            f"Not identifiable: {_named(landscape, np.flatnonzero(found.idle))}. The fit is as "
            "good at very different values; fix, bound or remove each, or give it a prior.",
        )
    if len(collapsed := _collapsed(landscape, summit, found)):
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            "There is no maximum: the density grows without limit as "
            f"{_named(landscape, collapsed)} shrinks to its bound. Give it a `min` above that, "
            "or fix it, or sample with `smc`.",
        )
    elif len(tangled := np.flatnonzero(found.undetermined & ~found.idle & _held(found))):
        if found.saddle:
            yield Diagnostic(
                Doubt.CONVERGENCE,
                f"The Hessian is not negative definite in {_named(landscape, tangled)}, so this "
                "is no maximum; give them other start values, distinct from each other.",
            )
        else:
            yield Diagnostic(
                Doubt.IDENTIFICATION,
                f"The Hessian is singular: the data cannot tell {_named(landscape, tangled)} "
                "apart, so they have no standard errors; fix one, or estimate their combination.",
            )
    level = np.flatnonzero(found.levels_off & ~found.undetermined).tolist()
    if too_short := [j for j in level if j not in profiles]:
        yield Diagnostic(
            Doubt.APPROXIMATION,
            f"The interval of {_named(landscape, too_short)} is too short: the fit is nearly as "
            "good at one of its ends. Set `profile: true`, or sample with `smc`.",
        )
    if lost := [j for j in landscape.times if _is_lost(landscape, summit, j, profiles[j])]:
        yield Diagnostic(
            Doubt.IDENTIFICATION,
            f"Not identifiable: {_named(landscape, lost)}. The change fits about as well all "
            "over its range; try a model without it, or `smc` for its whole posterior.",
        )


def notes(
    landscape: Landscape,
    ends: Points,
    summit: Summit,
    found: Uncertainty,
    profiles: dict[int, Profile],
) -> Iterator[str]:
    if len(bounded := np.flatnonzero(found.at_bound * ~found.idle)):
        yield (
            f"On a bound: {_named(landscape, bounded)}. A standard error, t and Wald interval "
            "do not have their usual meaning there."
        )
    if vague := [j for j, each in profiles.items() if each.open_ends and j not in bounded]:
        yield f"The interval reaches the end of the range for {_named(landscape, vague)}."
    errors = found.errors(np.eye(len(summit.x)))
    errors[list(profiles)] = np.nan  # their intervals cover every optimum that is as good
    rivals = ends.x[ends.values > summit.value - SMOOTH_DROP]
    if len(apart := np.flatnonzero((np.abs(rivals - summit.x) > ELSEWHERE * errors).any(axis=0))):
        yield (
            f"Another optimum fits about as well with other values of {_named(landscape, apart)}; "
            "the standard errors describe this one only."
        )


def _is_lost(landscape: Landscape, summit: Summit, column: int, profile: Profile) -> bool:
    lower, upper = landscape.bounds.lower[column], landscape.bounds.upper[column]
    rows = np.clip(landscape.crossings(summit.x, column), lower, upper)
    span = np.ptp(rows) if len(rows) else 0.0
    return profile.open_ends == 2 or 0 < NEARLY_ALL * span < profile.upper - profile.lower


def _collapsed(landscape: Landscape, summit: Summit, found: Uncertainty) -> np.ndarray:
    """Scales that have run to their bound, where the curvature is infinite."""
    tiny = COLLAPSED * landscape.units(landscape.bounds.start)
    on_lower = summit.x - landscape.bounds.lower < tiny
    return np.flatnonzero(on_lower & (found.scale < tiny) & found.undetermined)


def _held(found: Uncertainty) -> np.ndarray:
    """All but those that lack an error only because a bound holds them."""
    by_itself = (np.abs(found.flat) == 1).any(axis=0)
    return ~(by_itself & (found.at_bound != 0))


def _named(landscape: Landscape, columns: Iterable[int]) -> str:
    return listed(table_name(*landscape.problem.unknowns[j]) for j in columns)
