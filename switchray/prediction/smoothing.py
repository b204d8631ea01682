"""What a filtered model says of its hidden states and regimes, over draws of its parameters."""

from functools import cache, partial
from math import log

import jax
import numpy as np

from switchray.likelihood.batching import FEW_LANES
from switchray.likelihood.filtered import smoother
from switchray.likelihood.filtered.conventions import conventions
from switchray.likelihood.filtered.smoother import Smoothed
from switchray.likelihood.kernels import SeriesFunction
from switchray.likelihood.problem import Problem
from switchray.prediction.bands import BAND_DRAWS, FEWEST_SAMPLES, Quantity, posterior_bands
from switchray.prediction.mixtures import Component
from switchray.spec.model import Model

Variable = tuple[tuple[str, ...], np.ndarray]

_ROWS = ("subject", "row")
_DIMENSIONS = ("state", "other_state", "regime")  # no variable may have one of these names
_MOST_VALUES = 16_000_000  # in the result: large problems get fewer draws
# The smoother's depth is as great as these two allow. The second bounds its memory, at about
# 100 MB for a block of draws, and its time.
_MOST_HISTORIES = 1024
_MOST_VALUES_FOR_A_DRAW = 500_000


def thinned(problem: Problem, x: np.ndarray) -> np.ndarray:
    """As many of the draws x[draw, unknown] as can be smoothed in a bounded memory."""
    regimes, states = len(problem.model.regimes), len(problem.model.states)
    values = 2 * regimes * (1 + states) ** 2 * problem.longest * len(problem.dataset.series)
    count = min(len(x), max(_MOST_VALUES // values, FEWEST_SAMPLES), BAND_DRAWS)
    return x[np.linspace(0, len(x) - 1, count).astype(int)]


def smooth(problem: Problem, x: np.ndarray, depth: int | None = None) -> Smoothed:
    """The smoother's arrays [draw, subject, row, ...], from x[draw, unknown]."""

    def at_depth(depth: int) -> Smoothed:
        blocks = [
            problem.by_row(_smoother(depth), x[first : first + FEW_LANES])
            for first in range(0, len(x), FEW_LANES)
        ]
        joined: Smoothed = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        return joined

    depth = depth or smoothing_depth(problem)
    found = at_depth(depth)
    # The dynamics may blow up along an unlikely history that Kim's filter never follows.
    failed = np.isnan(found.smoothed.probability[:, :, 0]).any()
    return at_depth(1) if failed and depth > 1 else found


def smoothing_depth(problem: Problem) -> int:
    """How many of the latest regimes the smoother keeps apart."""
    regimes, states = len(problem.model.regimes), len(problem.model.states)
    if regimes == 1 or not states or conventions(problem.solver).kim_smoother:
        return 1
    steps = problem.longest * len(problem.dataset.series) * problem.substeps
    histories = _MOST_VALUES_FOR_A_DRAW / (steps * regimes * (1 + states) ** 2)
    depth = int(log(min(histories, _MOST_HISTORIES + 0.5), regimes))
    return max(1, min(depth, problem.longest))


def state_distributions(model: Model, found: Smoothed) -> dict[str, Quantity]:
    """Each schedule's value, and each smoothed state as a mixture over the regimes."""
    probability, mean, covariance = found.smoothed
    spreads = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).clip(0))
    states = {
        state: [Component("Normal", probability, (mean[..., i], spreads[..., i]))]
        for i, state in enumerate(model.states)
    }
    return {**states, **found.switched}


def state_variables(
    problem: Problem, found: Smoothed, rng: np.random.Generator
) -> dict[str, Variable]:
    """The group `states`: bands, moments and regime probabilities, mixed over the draws."""
    model, smoothed = problem.model, found.smoothed
    draws, subjects, rows, regimes = smoothed.probability.shape

    def of_draws(chosen: np.ndarray) -> dict[str, Quantity]:
        return state_distributions(model, jax.tree.map(lambda each: each[chosen], found))

    paths = posterior_bands(of_draws, np.arange(draws), rng, subjects * rows, regimes)
    variables: dict[str, Variable] = {
        f"{name}_" if name in _DIMENSIONS else name: (("quantile", *_ROWS), path)
        for name, path in paths.items()
    }
    for kind, mixture in (("filtered", found.filtered), ("smoothed", smoothed)):
        if model.states:
            mean, covariance = _moments(*mixture)
            variables[f"{kind}_mean"] = ((*_ROWS, "state"), mean)
            variables[f"{kind}_covariance"] = ((*_ROWS, "state", "other_state"), covariance)
        if len(model.regimes) > 1:
            variables[f"{kind}_probability"] = ((*_ROWS, "regime"), mixture.probability.mean(0))
    return variables


def _moments(
    probability: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance over the regimes and the draws of probability[draw, ..., regime]."""
    weights = probability / len(probability)
    centre = np.einsum("d...r,d...ri->...i", weights, mean)
    apart = mean - centre[..., None, :]
    spread = covariance + apart[..., :, None] * apart[..., None, :]
    return centre, np.einsum("d...r,d...rij->...ij", weights, spread)


@cache
def _smoother(depth: int) -> SeriesFunction:
    """One object for each depth, since compiled kernels are found by it."""
    return partial(smoother.smooth, depth=depth)
