"""States and regimes given the rows so far, and given all rows.

Regimes are smoothed as by Kim. States are smoothed in adjoint form, which carries the slope and
curvature of the later rows' log-likelihood backwards. With one regime it equals the
Rauch-Tung-Striebel smoother; unlike Kim's recursion it inverts no covariance, and so it does not
diverge where there is little process noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from switchray.dynamics.matrices import (
    Matrix,
    as_array,
    choose,
    filled,
    sandwich,
)
from switchray.dynamics.moments import scalar, total
from switchray.dynamics.scan import SeriesSolve, Step
from switchray.likelihood.filtered.kalman import (
    Gaussian,
    Sensitivity,
    collapse,
    log_shares,
    normalised,
)
from switchray.likelihood.filtered.kim_filter import FilterState, StepInfo, filter_step, initial
from switchray.likelihood.filtered.state_space import StateSpace


class Mixture(NamedTuple):
    probability: Any  # [regime]
    mean: Any  # [regime, state]
    covariance: Any  # [regime, state, state]


class Trace(NamedTuple):
    """At each stop."""

    filtered: Mixture
    smoothed: Mixture
    switched: dict[str, Any]  # the schedules' values
    # Before the row is seen: the probability of each branch [new, old], and for each column and
    # new regime the arguments [old] of its distribution.
    chances: Any
    arguments: dict[str, list[tuple[Any, ...]]]
    log_likelihood: dict[str, Any]  # given the earlier rows and columns, less the data term


class _Row(NamedTuple):
    at_row: Array
    filtered: list[Gaussian]  # [regime]
    weights: list[Array]  # log-probabilities [regime]
    transitions: list[list[Array]]  # [old][new]
    expected: list[Array]  # log-probabilities [new] before the row is seen
    sensitivities: list[list[Any]]  # [new][old]


class _Later(NamedTuple):
    """The log-likelihood of the later rows, in one regime, around the filtered state."""

    level: Array
    score: Matrix
    information: Matrix


def trace(solve: SeriesSolve) -> Trace:
    system = StateSpace(solve)

    def visit(carry: FilterState, step: Step) -> tuple[FilterState, tuple[_Row, tuple[Any, ...]]]:
        after, seen = filter_step(system, carry, step)
        earlier = log_shares(carry.weights)
        chances = [
            [weight + seen.transitions[old][new] for old, weight in enumerate(earlier)]
            for new in range(len(earlier))
        ]
        row = _Row(
            seen.at_row,
            seen.filtered,
            log_shares(after.weights),
            seen.transitions,
            [normalised(each)[1] for each in chances],
            [[branch.after.sensitivity for branch in group] for group in seen.branches],
        )
        arguments = {column: _arguments(seen, column) for column in solve.model.observed}
        pointwise = _pointwise(seen, chances, solve.model.observed)
        switched = solve.switched(step.point.time)
        return after, (row, (switched, jnp.exp(jnp.array(chances)), arguments, pointwise))

    def back(later: list[_Later], row: _Row) -> tuple[list[_Later], tuple[Mixture, Mixture]]:
        weights = log_shares([w + each.level for w, each in zip(row.weights, later, strict=True)])
        smoothed = [_smoothed(*both) for both in zip(row.filtered, later, strict=True)]
        mixtures = _mixture(system, row.filtered, row.weights), _mixture(system, smoothed, weights)
        return choose(row.at_row, _before(row, weights, later), later), mixtures

    rows, rest = solve.record(visit, initial(system, with_sensitivity=True))[1]
    nothing = _Later(scalar(0.0), *system.unit_sensitivity()[1:])
    mixtures = lax.scan(back, [nothing] * len(system.regimes), rows, reverse=True)[1]
    return Trace(*mixtures, *rest)


def _smoothed(state: Gaussian, later: _Later) -> Gaussian:
    mean = state.mean + state.covariance @ later.score
    return Gaussian(mean, state.covariance - sandwich(state.covariance, later.information))


def _before(row: _Row, smoothed: list[Array], later: list[_Later]) -> list[_Later]:
    """What this row and the later ones say of the row before."""
    result = []
    for old, transitions in enumerate(row.transitions):
        terms = zip(transitions, smoothed, row.expected, strict=True)
        shares, level = normalised([move + (now - before) for move, now, before in terms])
        parts = [
            _pulled_back(sensitivities[old], each)
            for sensitivities, each in zip(row.sensitivities, later, strict=True)
        ]
        # A mixture's curvature is that of its parts less the spread of their slopes.
        whole = collapse(
            [Gaussian(score, information * -1) for score, information in parts], shares
        )
        result.append(_Later(scalar(level), filled(whole.mean), filled(whole.covariance * -1)))
    return result


def _pulled_back(sensitivity: Sensitivity, later: _Later) -> tuple[Matrix, Matrix]:
    back = sensitivity.jacobian.T
    return sensitivity.score + back @ later.score, sensitivity.information + sandwich(
        back, later.information
    )


def _mixture(system: StateSpace, states: list[Gaussian], weights: list[Array]) -> Mixture:
    size = len(system.states)
    return Mixture(
        jnp.exp(jnp.array(weights)),
        jnp.array([as_array(state.mean)[:size, 0] for state in states]),
        jnp.array([as_array(state.covariance)[:size, :size] for state in states]),
    )


def _arguments(seen: StepInfo, column: str) -> list[tuple[Array, ...]]:
    found: list[tuple[Array, ...]] = []
    for measured, group in zip(seen.measured, seen.branches, strict=True):
        if column in measured.arguments:
            found.append(tuple(jnp.full(len(group), each) for each in measured.arguments[column]))
            continue
        loadings, index = measured.loadings[column].T, list(measured.offsets).index(column)
        means = [(loadings @ branch.before.mean)[0, 0] for branch in group]
        variances = [sandwich(loadings, branch.before.covariance)[0, 0] for branch in group]
        variance = jnp.array(variances) + measured.noise[index, index]
        found.append((jnp.array(means) + measured.offsets[column], jnp.sqrt(variance.clip(0))))
    return found


def _pointwise(
    seen: StepInfo, chances: list[list[Array]], columns: tuple[str, ...]
) -> dict[str, Any]:
    branches = [branch for group in seen.branches for branch in group]
    joint, so_far, scores = total(chances), 0.0, {}
    for column in columns:
        joint = [each + b.scores[column] for each, b in zip(joint, branches, strict=True)]
        whole = normalised(joint)[1]
        scores[column], so_far = whole - so_far, whole
    return scores
