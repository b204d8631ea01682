"""The guard sees only what the likelihood needs. Other states and forecasts are checked here."""

from collections.abc import Callable, Mapping

import numpy as np

from switchray.likelihood.error_control import MAX_SUBSTEPS
from switchray.likelihood.problem import Problem

Paths = Mapping[str, np.ndarray]  # each [draw, subject, row]


def with_accurate_paths(
    problem: Problem, paths: Callable[[Problem], Paths], rows: np.ndarray
) -> Problem:
    """With steps so short that halving them changes no path where rows[subject, row] is true.

    Where none are, with the implicit solver, which leaves empty what it cannot follow.
    """
    if problem.solver != "lanes" or not problem.needs_steps:
        return problem
    found = paths(problem)
    while problem.substeps < MAX_SUBSTEPS:
        finer = problem.with_solver("lanes", 2 * problem.substeps)
        coarse, found = found, paths(finer)
        if all(_same(coarse[name][:, rows], found[name][:, rows]) for name in found):
            return problem
        problem = finer
    return problem.with_solver("stiff")


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    with np.errstate(all="ignore"):
        close = np.abs(first - second) <= 1e-3 * size
    # Each row by itself too: a forecast may be a small share of a long series.
    return bool(close.mean() > 0.99 and close.mean(axis=0).min() >= 0.5)
