"""Choosing the solver, and checking it where the answer lies. Nobody picks a step size.

Before a fit, the steps are halved until the more promising half of some pilot points is solved
well. After it, the log-likelihood must agree with diffrax at the answer, and with shorter steps
around it: an unstable step would otherwise cut off a region that the answer needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.parameters.prior_transform import PriorTransform
from switchray.solvers.runge_kutta import SolverKind

T = TypeVar("T")
Choice = Literal["auto"] | SolverKind

TOLERANCE = 0.05  # in log-likelihood
MAX_SUBSTEPS = 4096  # beyond this an implicit solver is the cheaper one
_PILOTS = 32
_CHECKED = 32  # draws, by step doubling
_REFERENCED = 4  # the worst of those, by diffrax
_RELEVANT = 10  # a point this far below every draw does not matter


@dataclass(frozen=True)
class Guarded(Generic[T]):
    result: T
    problem: Problem  # with the solver that gave the result
    warnings: list[str]


class _Probes(NamedTuple):
    """Where the solver is checked: arrays [point, unknown]."""

    answer: np.ndarray
    around: np.ndarray

    @property
    def allowed(self) -> float:
        """A point estimate's log-likelihood is reported and compared, so it is held tighter."""
        return 1 if len(self.answer) > 1 else 0.1


def with_accuracy(
    problem: Problem,
    choice: Choice,
    pilot: np.ndarray,
    run: Callable[[Problem], T],
    points: Callable[[T], np.ndarray],
    nearby: Callable[[T], np.ndarray] | None = None,
) -> Guarded[T]:
    """Call `run` with ever better solvers, until one is accurate at the `points` of its result.

    Draws show by their spread what lies around them; a point estimate must say what is `nearby`.
    """
    if choice == "dynr" and problem.solver != "dynr":
        problem = Problem(problem.model, problem.dataset, "dynr")
    if choice == "dynr" or not problem.needs_steps:
        return Guarded(run(problem), problem, [])
    problem = choose_solver(problem, choice, pilot)
    while True:
        result = run(problem)
        x = np.asarray(points(result), float)
        x = x.reshape(-1 if x.size else 1, len(problem.unknowns))
        draws = _spread_out(x)
        probes = _Probes(draws, nearby(result) if nearby else _surroundings(draws, x, pilot))
        if problem.solver != "lanes":
            return Guarded(result, problem, _adaptive_warnings(problem, probes, pilot))
        if (error := _solver_error(problem, probes)) <= probes.allowed:
            return Guarded(result, problem, [])
        if (better := _refined(problem, choice, probes)) is None:
            warning = (
                f"The solver's error in the log-likelihood is still {error * TOLERANCE:.2g} with "
                f"{problem.substeps} steps a row; set `solver: stiff`."
            )
            return Guarded(result, problem, [warning])
        problem = better


def sampled_accurately(
    problem: Problem,
    transform: PriorTransform,
    choice: Choice,
    rng: np.random.Generator,
    run: Callable[[Problem], T],
    draws: Callable[[T], np.ndarray],
) -> Guarded[T]:
    """`with_accuracy` for a sampler: its pilot is the prior, and its `draws` lie in `space`."""
    pilot = transform.constrain(transform.draw(256, rng))
    return with_accuracy(
        problem, choice, pilot, run, lambda result: transform.constrain(draws(result))
    )


def choose_solver(problem: Problem, choice: Choice, pilot: np.ndarray) -> Problem:
    """The cheapest solver that is good enough to search among the pilot points."""
    if choice in ("adaptive", "stiff"):
        return problem.with_solver(choice)
    pilot = pilot[:_PILOTS]
    coarse, best = (_on_lanes(problem, substeps, pilot) for substeps in (1, 2))
    if (doubtful := ~_roughly_equal(coarse, best)).any():
        best[doubtful] = reference(problem, pilot[doubtful])
    promising = np.argsort(-best)[: (np.isfinite(best).sum() + 1) // 2]
    substeps, values = 1, coarse[promising]
    while not _roughly_equal(values, best[promising]).all():
        if substeps == MAX_SUBSTEPS:
            return problem.with_solver("lanes", substeps) if choice == "lanes" else _stiff(problem)
        substeps *= 2
        values = _on_lanes(problem, substeps, pilot[promising])
    return problem.with_solver("lanes", substeps)


def sharpen(problem: Problem, x: np.ndarray) -> bool:
    """Halve the steps of a run under way, if a small error at x would get it repeated."""
    if problem.solver != "lanes" or not problem.needs_steps:
        return False
    x = _spread_out(x.reshape(-1, x.shape[-1]))
    error = _errors(*(_on_lanes(problem, k * problem.substeps, x) for k in (1, 2))).max()
    if small := bool(0.5 < error < 16):
        problem.substeps *= 2
    return small


def reference(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The log-likelihood by diffrax: explicit, and implicit where that fails."""
    values = _uncounted(problem.with_solver("adaptive"), x)
    if (failed := ~np.isfinite(values)).any():
        values[failed] = _uncounted(_stiff(problem), x[failed])
    return values


def _solver_error(problem: Problem, probes: _Probes) -> float:
    """The lane integrator's error at and around the answer, in units of the tolerance."""
    draws, around = probes
    points = np.concatenate([draws, around])
    used, finer = (_on_lanes(problem, k * problem.substeps, points) for k in (1, 2))
    errors = _errors(used, finer)
    worst = np.argsort(-errors[: len(draws)])[:_REFERENCED]
    # Steps that are unstable at both lengths look like a true blow-up; only diffrax can tell.
    suspect = len(draws) + np.flatnonzero(~_roughly_equal(used, finer)[len(draws) :])
    asked = np.concatenate([worst, suspect[np.argsort(-finer[suspect])][: 2 * _REFERENCED]])
    exact = reference(problem, points[asked])
    solved = np.isfinite(exact)
    finer[asked[solved]] = exact[solved]
    errors = _errors(used, finer)
    # The surroundings hold little of the answer, so a larger error there is harmless.
    relevant = finer[len(draws) :] > finer[: len(draws)].min() - _RELEVANT
    return float(
        max(errors[: len(draws)].max(), errors[len(draws) :][relevant].max(initial=0) / 20)
    )


def _refined(problem: Problem, choice: Choice, probes: _Probes) -> Problem | None:
    while problem.substeps < MAX_SUBSTEPS:
        problem = problem.with_solver("lanes", 2 * problem.substeps)
        # With room to spare, since the next answer will differ.
        if _solver_error(problem, probes) <= probes.allowed / 2:
            return problem
    return None if choice == "lanes" else _stiff(problem)


def _adaptive_warnings(problem: Problem, probes: _Probes, pilot: np.ndarray) -> list[str]:
    """A solver that gives up looks like a blow-up, and would cut off part of the answer."""
    draws, around = probes
    if problem.solver == "stiff":  # there is no better solver to ask
        if np.isfinite(_uncounted(problem, around)).all():
            return []
        return [
            "The likelihood cannot be computed next to the answer. Unless the solution blows up "
            "there, the solver gave up; rescale the model, or slow its fastest rates."
        ]
    points = np.concatenate([pilot[:_PILOTS], around])
    failed = points[~np.isfinite(_uncounted(problem, points))]
    if not len(failed):
        return []
    if _uncounted(_stiff(problem), failed).max() < _uncounted(problem, draws).min() - _RELEVANT:
        return []
    return ["The adaptive solver gave up at values that fit the data; set `solver: stiff`."]


def _spread_out(x: np.ndarray) -> np.ndarray:
    """A few of the points: the extremes of each unknown first, where errors are largest."""
    even = np.linspace(0, len(x) - 1, _CHECKED).astype(int)
    extremes = [*x.argmax(axis=0), *x.argmin(axis=0)][: _CHECKED * 3 // 4]
    return x[list(dict.fromkeys([*extremes, *even]))[:_CHECKED]]


def _surroundings(draws: np.ndarray, x: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """The draws, twice as far from their centre, within the range known to be allowed."""
    known = np.concatenate([x, pilot])
    return np.clip(2 * draws - np.median(x, axis=0), known.min(axis=0), known.max(axis=0))


def _errors(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        # The relative part covers rounding, where a model fits very badly.
        errors = np.abs(values - exact) / (TOLERANCE + 1e-8 * np.abs(exact))
    return np.where(values == exact, 0.0, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))


def _roughly_equal(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.isfinite(exact) & (np.abs(values - exact) <= 0.5 + 0.01 * np.abs(exact))


def _on_lanes(problem: Problem, substeps: int, x: np.ndarray) -> np.ndarray:
    return _uncounted(problem.with_solver("lanes", substeps), x)


def _stiff(problem: Problem) -> Problem:
    return problem.with_solver("stiff")


def _uncounted(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The guard's own failed solves are not the fit's."""
    before = problem.counts["rejected_solves"]
    values = problem.log_likelihood(x)
    problem.counts["rejected_solves"] = before
    return values
