"""Rates and derived quantities, with their Wald errors."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from switchray.backend.kernels import Kernel
from switchray.evaluation.scope import Scope
from switchray.methods.reaction_counts import blocks
from switchray.methods.reaction_counts.counts import EventProblem
from switchray.methods.reaction_counts.outcome import Outcome
from switchray.methods.reporting import Z_95
from switchray.methods.result import Estimate
from switchray.parameters.derived import derived_values
from switchray.spec.expressions import Name

CONFOUNDED = 1e9  # a rate's variance, over what it would be with the other rates known
STEP = 1e-5


class Errors(NamedTuple):
    """The uncertainty of the log rates."""

    covariance: np.ndarray  # of the log rates (subject, rate, rate); NaN where there is none
    confounded: np.ndarray  # (subject, rate)

    @property
    def variances(self) -> np.ndarray:
        """The diagonal (subject, rate)."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def rate_errors(problem: EventProblem, outcome: Outcome, dispersion: float) -> Errors:
    """The sandwich covariance, times the dispersion, and the rates that are confounded."""
    counts = problem.counts
    information = outcome.identifying if outcome.information is None else outcome.information
    identified, covariance = _covariances(
        np.stack([outcome.identifying, information]),
        np.stack([0 * information, outcome.excess + 0 * information]),
        counts.total > 0,
        counts.shared,
    )
    alone = counts.pool(np.diagonal(outcome.identifying, axis1=1, axis2=2))
    inflation = np.diagonal(identified, axis1=1, axis2=2) * alone
    if outcome.information is None:
        covariance = np.full(covariance.shape, np.nan)
    elif not np.isfinite(covariance).all():
        # On a bound the likelihood need not curve down; the expected information always does.
        covariance = np.where(np.isfinite(covariance), covariance, identified)
    return Errors(dispersion * covariance, (counts.total > 0) & ~(inflation < CONFOUNDED))


def estimates(problem: EventProblem, outcome: Outcome, errors: Errors) -> list[Estimate]:
    """By the delta method.

    An interval's ends are the quantity's values where the rates have moved 1.96 errors its way.
    So it is symmetric in the log for a ratio of rates, and may cross 0 for a difference.
    """
    rates, informed = outcome.rates, problem.counts.total > 0
    known = np.where(informed, rates, np.nan)
    subjects = problem.layout.dataset.subjects
    # Each subject's quantities depend on its own row alone, so one nudge serves all subjects.
    nudges = STEP * np.eye(rates.shape[1])[:, None]
    nudged = _quantities(problem, known * np.exp(np.concatenate([nudges, -nudges])))
    found = []
    for name, value in _quantities(problem, known).items():
        above, below = np.split(nudged[name].reshape(2 * len(nudges), -1), 2)
        slopes = ((above - below) / (2 * STEP)).T  # (subject or 1, rate)
        covariance = errors.covariance[: len(slopes)]
        direction = np.einsum("skl,sl->sk", covariance, slopes)
        sd = np.sqrt(np.maximum((direction * slopes).sum(axis=1), 0.0))
        if name in problem.network.rates:
            sd[errors.confounded[: len(sd), problem.network.rates.index(name)]] = np.nan
        reach = Z_95 * direction / np.where(sd > 0, sd, 1.0)[:, None]
        ends = _ends(problem, name, known, reach, outcome.linear) + 0 * sd
        labels = subjects if value.ndim else [None]
        columns = np.array([np.ravel(value), sd, ends.min(axis=0), ends.max(axis=0)])
        for label, (estimate, error, lower, upper) in zip(labels, columns.T.tolist(), strict=True):
            found.append(Estimate(name, estimate, error, lower, upper, subject=label))
    return found


def _ends(
    problem: EventProblem, name: str, rates: np.ndarray, reach: np.ndarray, linear: bool
) -> np.ndarray:
    """(3, subject or 1), the estimate among them. Each subject moves shared rates its own way."""
    layout, subjects = problem.layout, len(problem.layout.dataset.series)
    moves = np.multiply.outer([-1, 0, 1], reach) + np.zeros((subjects, 1))
    with np.errstate(over="ignore"):
        moved = rates[:subjects] * (np.maximum(1 + moves, 0.0) if linear else np.exp(moves))
    by_name = zip(
        problem.network.rates, np.clip(moved, *problem.bounds).transpose(2, 0, 1), strict=True
    )
    scope = Scope(
        layout.constants | dict(by_name), {**layout.model.regimes[0].let, **layout.model.derived}
    )
    values: np.ndarray = scope.evaluate(Name(name)) + np.zeros((3, subjects))
    return values[:, : len(reach)]


def _quantities(problem: EventProblem, rates: np.ndarray) -> dict[str, Any]:
    x = problem.vector(rates)
    return problem.layout.values(x) | derived_values(problem.layout, x)


def _sandwich(information: Array, excess: Array, free: Array, shared: Array) -> Array:
    inverse = blocks.invert(information, free, shared)
    return inverse.by_subject() + inverse.around(excess)


_covariances = Kernel(jax.vmap(_sandwich, (0, 0, None, None)))
