"""The Markov chain of the regimes (Hamilton 1989).

With transition matrix T[old, new], a spell of regime j lasts 1 / (1 - T[j, j]) rows on average,
and the long-run shares are the stationary distribution, which solves π T = π. Where T changes from
row to row, its mean over the rows stands for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from switchray.dynamics.scan import record
from switchray.dynamics.series import SeriesSolve, Step
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.likelihood.problem import Problem

_MOST_VALUES = 4_000_000  # of the matrices of all rows, for one block of draws
_ROUNDING = 1e-12


class MarkovChain(NamedTuple):
    """Arrays with a first axis over draws, or over the statistics that describe them."""

    transition_probability: np.ndarray  # [..., old, new]
    expected_duration: np.ndarray  # [..., regime], in rows
    long_run_share: np.ndarray  # [..., regime]


def markov_chain(problem: Problem, x: np.ndarray) -> tuple[MarkovChain, bool]:
    """The chain at each x[draw, unknown], and whether its matrix differs between rows."""
    series, count = problem.dataset.series, len(problem.model.regimes)
    used = np.zeros((len(series), max(len(each.times) for each in series)), bool)
    for rows, each in zip(used, series, strict=True):
        rows[1 : len(each.times)] = np.diff(each.times) > 0  # no switch leads to the others
    used[:, 0] = not used.any()
    size = max(1, _MOST_VALUES // (problem.longest * len(series) * count**2))
    means, varies = [], False
    for first in range(0, len(x), size):
        matrices = problem.by_row(_transition_matrices, x[first : first + size])[:, used]
        means.append(matrices.mean(axis=1))
        varies |= bool((np.ptp(matrices, axis=1) > _ROUNDING).any())
    matrix = np.concatenate(means)
    return MarkovChain(matrix, expected_durations(matrix), stationary(matrix)), varies


def expected_durations(matrix: np.ndarray) -> np.ndarray:
    """[..., regime]; infinite for a regime that is never left."""
    leaving = np.sum(matrix * (1 - np.eye(matrix.shape[-1])), axis=-1)
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(1 / leaving)


def stationary(matrix: np.ndarray) -> np.ndarray:
    """π[..., regime], by the Markov chain tree theorem; NaN where it is not unique.

    π[j] is proportional to the determinant of I - T without its row and column j.
    """
    count = matrix.shape[-1]
    identity = np.eye(count)
    # The diagonal is summed from the ways of leaving, since 1 - T[j, j] would lose the rare ones.
    laplacian = identity / expected_durations(matrix)[..., None] - matrix * (1 - identity)
    with np.errstate(invalid="ignore", divide="ignore"):
        minors = [np.delete(np.delete(laplacian, j, -1), j, -2) for j in range(count)]
        weights = np.stack([np.linalg.det(each) for each in minors], axis=-1).clip(0)
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _transition_matrices(solve: SeriesSolve) -> Array:
    """[grid point, old, new]"""
    system = StateSpace(solve)

    def visit(carry: tuple[None], step: Step) -> tuple[tuple[None], Array]:
        return carry, jnp.exp(jnp.array(system.transitions(step, True)))

    matrices: Array = record(solve, None, visit, (None,))
    return matrices
