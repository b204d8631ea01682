"""Rates and derived quantities, with their Wald errors."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from switchray.backend.kernels import Kernel
from switchray.evaluation.scope import Scope
from switchray.methods.delta_method import Linearised, linearise_derived
from switchray.methods.reaction_counts import blocks
from switchray.methods.reaction_counts.counts import EventProblem
from switchray.methods.reaction_counts.outcome import Outcome
from switchray.methods.reporting import Z_95
from switchray.methods.result import Estimate
from switchray.spec.expressions import Name

CONFOUNDED = 1e9  # a rate's variance, over what it would be with the other rates known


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
    rates, layout, names = outcome.rates, problem.layout, problem.network.rates
    known = np.where(problem.counts.total > 0, rates, np.nan)
    # Slopes are in the log rates. Each subject's quantities depend on its own row alone, so one
    # direction for each rate serves all subjects.
    axes = np.eye(len(names))
    quantities = {}
    for name, values in layout.values(problem.vector(known)).items():
        subjects: tuple[str | None, ...] = (
            tuple(layout.dataset.subjects) if values.ndim else (None,)
        )
        slopes = np.outer(values, axes[names.index(name)])
        quantities[name] = Linearised(subjects, np.ravel(values), slopes)
    directions = problem.vector(rates * axes[:, None])
    quantities |= linearise_derived(layout, problem.vector(known), directions)

    found = []
    for name, (subjects, values, slopes) in quantities.items():
        direction = np.einsum("skl,sl->sk", errors.covariance[: len(slopes)], slopes)
        sd = np.sqrt(np.maximum((direction * slopes).sum(axis=1), 0.0)) + 0 * values
        if name in names:
            sd[errors.confounded[: len(sd), names.index(name)]] = np.nan
        reach = Z_95 * direction / np.where(sd > 0, sd, 1.0)[:, None]
        ends = _ends(problem, name, known, reach, outcome.linear) + 0 * sd
        columns = np.array([values, sd, ends.min(axis=0), ends.max(axis=0)]).T.tolist()
        for subject, (estimate, error, lower, upper) in zip(subjects, columns, strict=True):
            found.append(Estimate(name, estimate, error, lower, upper, subject=subject))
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


def _sandwich(information: Array, excess: Array, free: Array, shared: Array) -> Array:
    inverse = blocks.invert(information, free, shared)
    return inverse.by_subject() + inverse.around(excess)


_covariances = Kernel(jax.vmap(_sandwich, (0, 0, None, None)))
