"""Each observation's distribution given the earlier rows: the one-step-ahead prediction.

It is a mixture with a member for each branch of Kim's filter. Where the measurement is not linear
and Gaussian, each branch is itself a mixture, over points that stand for the predicted state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from switchray.distributions.families import family_named
from switchray.dynamics.matrices import sandwich
from switchray.dynamics.moments import scalar, total
from switchray.dynamics.scan import record
from switchray.dynamics.series import SeriesSolve, Step
from switchray.likelihood.filtered.gauss_hermite import POINTS
from switchray.likelihood.filtered.kalman import Gaussian, collapse, log_shares, normalised
from switchray.likelihood.filtered.kim_filter import (
    Branch,
    FilterState,
    StepInfo,
    filter_step,
    initial,
)
from switchray.likelihood.filtered.linear import is_nonlinear, states_in
from switchray.likelihood.filtered.measurement import MeasurementModel
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.spec.model import Model

Members = tuple[Any, tuple[Any, ...]]  # weights, and a family's arguments, each [member]


class Trace(NamedTuple):
    """At each grid point, by column."""

    predictive: dict[str, list[Members]]  # for each regime; all the weights sum to 1
    # The same without the measurement's noise, as Normals; of the logarithm for a LogNormal.
    signal: dict[str, list[Members]]
    log_likelihood: dict[str, Any]  # given the earlier rows and columns, less the data term
    # Of the nonlinear columns: `quadrature.discrepancy`, averaged over the branches.
    discrepancy: dict[str, Any]
    # Of each state that a propensity reads: its mean and variance, given this row too.
    reactants: dict[str, tuple[Any, Any]]


def members(model: Model) -> int:
    """How many members the mixtures of one row have, over all columns."""
    return len(model.regimes) * sum(
        POINTS if is_nonlinear(regime, column) else 1
        for regime in model.regimes
        for column in model.observed
    )


def trace(solve: SeriesSolve) -> Trace:
    """Run the filter, and keep what it predicts of each row before seeing it."""
    system, columns = StateSpace(solve), solve.model.observed

    def visit(carry: FilterState, step: Step) -> tuple[FilterState, Trace]:
        after, info = filter_step(system, carry, step, checked=True)
        earlier = log_shares(carry.weights)
        chances = [  # log-probabilities [new][old]
            [weight + info.transitions[old][new] for old, weight in enumerate(earlier)]
            for new in range(len(earlier))
        ]
        predictive, signal = (
            {column: _mixture(info, chances, partial(members_of, column)) for column in columns}
            for members_of in (_observed_members, _signal_members)
        )
        scores = _pointwise(info, chances, columns)
        branches = [branch for group in info.branches for branch in group]
        pairs = zip(total(chances), branches, strict=True)
        shares = normalised([chance + branch.log_likelihood for chance, branch in pairs])[0]
        accuracy = _discrepancies(branches, shares), _reactants(system, branches, shares)
        return after, Trace(predictive, signal, scores, *accuracy)

    return record(solve, system.motion, visit, initial(system))


def _mixture(
    info: StepInfo,
    chances: list[list[Array]],
    members_of: Callable[[MeasurementModel, Gaussian], Any],
) -> list[Members]:
    found = []
    for measured, group, log_weights in zip(info.measured, info.branches, chances, strict=True):
        weights, arguments = zip(
            *(members_of(measured, branch.before) for branch in group), strict=True
        )
        scaled = [each * jnp.exp(chance) for each, chance in zip(weights, log_weights, strict=True)]
        joined = tuple(jnp.hstack(each) for each in zip(*arguments, strict=True))
        found.append((jnp.hstack(scaled), joined))
    return found


def _observed_members(column: str, measured: MeasurementModel, state: Gaussian) -> tuple[Any, Any]:
    """The weights and arguments of one branch's members."""
    if column in measured.arguments:
        return 1.0, measured.arguments[column]
    if column in measured.nonlinear:
        return measured.nonlinear[column].mixture(state)
    index = list(measured.offsets).index(column)
    return 1.0, _normal(column, measured, state, measured.noise[index, index])


def _signal_members(column: str, measured: MeasurementModel, state: Gaussian) -> tuple[Any, Any]:
    if column in measured.offsets:
        return 1.0, _normal(column, measured, state, 0.0)
    weights, arguments = _observed_members(column, measured, state)
    mean = family_named(measured.families[column], "jax").centre(*arguments)
    return weights, (mean, jnp.zeros_like(mean))


def _normal(column: str, measured: MeasurementModel, state: Gaussian, noise: Any) -> Any:
    loadings = measured.loadings[column].T
    variance = sandwich(loadings, state.covariance)[0, 0] + noise
    mean = (loadings @ state.mean)[0, 0] + measured.offsets[column]
    return mean, jnp.sqrt(jnp.maximum(variance, 0.0))


def _pointwise(
    info: StepInfo, chances: list[list[Array]], columns: tuple[str, ...]
) -> dict[str, Any]:
    branches = [branch for group in info.branches for branch in group]
    joint, so_far, scores = total(chances), 0.0, {}
    for column in columns:
        joint = [each + b.scores[column] for each, b in zip(joint, branches, strict=True)]
        whole = normalised(joint)[1]
        scores[column], so_far = whole - so_far, whole
    return scores


def _discrepancies(branches: list[Branch], shares: list[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for share, branch in zip(shares, branches, strict=True):
        for column, discrepancy in branch.discrepancies.items():
            found[column] = found.get(column, 0.0) + share * discrepancy
    return found


def _reactants(system: StateSpace, branches: list[Branch], shares: list[Any]) -> dict[str, Any]:
    rates = [(each, reaction.propensity) for each in system.regimes for reaction in each.reactions]
    read = {state for regime, rate in rates for state in states_in(regime, rate)}
    mean, covariance, _ = collapse([branch.after for branch in branches], shares)
    return {
        state: (scalar(mean[i, 0]), scalar(covariance[i, i]))
        for i, state in enumerate(system.states)
        if state in read
    }
