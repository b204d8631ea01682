"""The filtered likelihood, by Kim's filter (Kim & Nelson 1999, chapter 5).

Between two rows there is a branch for each pair of an old and a new regime. At a row, the
branches are conditioned on it, and those that end in one regime are merged. With one regime
this is the extended Kalman filter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from switchray.dynamics.matrices import choose
from switchray.dynamics.moments import scalar, total
from switchray.dynamics.scan import SeriesSolve, Step
from switchray.likelihood.filtered.kalman import (
    IMPOSSIBLE,
    Gaussian,
    collapse,
    normalised,
    update,
)
from switchray.likelihood.filtered.measurement import (
    MeasurementModel,
    decorrelated,
    measurement_model,
)
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.spec.model import Regime


class FilterState(NamedTuple):
    branches: list[Any]  # for each new regime, a group over the old ones
    weights: list[Array]  # log p(regime, rows so far), at the last row
    last_row: Array  # its time


class Branch(NamedTuple):
    before: Gaussian
    after: Gaussian
    scores: dict[str, Any]  # of each column, given those before it


class StepInfo(NamedTuple):
    """What a step computes on the way, for the smoother and for predictions."""

    at_row: Any
    transitions: list[list[Any]]  # [old][new]
    measured: list[MeasurementModel]  # [new]
    branches: list[list[Branch]]  # [new][old]
    filtered: list[Gaussian]  # [new]


def log_likelihood(solve: SeriesSolve) -> Array:
    """Of one series, less the data terms."""
    system = StateSpace(solve)
    carry = solve.scan(lambda carry, step: filter_step(system, carry, step)[0], initial(system))
    value = normalised(carry.weights)[1]
    return jnp.where(value < IMPOSSIBLE / 2, -jnp.inf, value)


def initial(system: StateSpace, with_sensitivity: bool = False) -> FilterState:
    sensitivity = system.unit_sensitivity() if with_sensitivity else None
    states = [system.initial(regime)._replace(sensitivity=sensitivity) for regime in system.regimes]
    branches = [system.algebra.group(states)] * len(states)
    return FilterState(branches, system.initial_weights(), scalar(jnp.inf))


def row_and_switch(system: StateSpace, step: Step, last_row: Array) -> tuple[Array, Array]:
    """Whether the step ends at a row, and whether the regime may have changed since the last.

    In discrete time a skipped occasion is a row. Rows at one time share their regime.
    """
    at_row = step.arrives if system.solve.model.is_discrete else step.point.is_row
    return at_row, step.end > last_row


def store_lagged_states(system: StateSpace, groups: list[Any], step: Step) -> list[Any]:
    """Keep the states from which an `increment` starts at this stop."""

    def kept(state: Gaussian) -> Gaussian:
        return system.with_lagged_states(
            state, lambda node, i: step.point.write_slot[node.period] == i
        )

    return [system.algebra.map(kept, group) for group in groups] if system.slots else groups


def filter_step(system: StateSpace, carry: FilterState, step: Step) -> tuple[FilterState, StepInfo]:
    at_row, switches = row_and_switch(system, step, carry.last_row)
    transitions = system.transitions(step, switches)
    predicted = system.predicted(carry.branches, step)
    measured = [measurement_model(system, regime, step.point) for regime in system.regimes]

    branches, filtered, weights = [], [], []
    for new, regime in enumerate(system.regimes):
        branches.append(_observed(system, regime, measured[new], predicted[new], step))
        joint = [
            total([*branch.scores.values(), transitions[old][new], carry.weights[old]])
            for old, branch in enumerate(branches[new])
        ]
        shares, weight = normalised(joint)
        state = collapse([branch.after for branch in branches[new]], shares)
        filtered.append(system.algebra.computed_once(state) if len(shares) > 1 else state)
        weights.append(weight)

    sensitivity = None if branches[0][0].after.sensitivity is None else system.unit_sensitivity()
    restarted = system.algebra.group(
        [state._replace(sensitivity=sensitivity) for state in filtered]
    )
    if len(system.regimes) == 1 and sensitivity is None:  # away from a row, nothing was changed
        carry = FilterState([restarted], weights, carry.last_row)
    else:
        arrived = FilterState([restarted] * len(weights), weights, step.end)
        carry = choose(at_row, arrived, carry._replace(branches=predicted))
    carry = carry._replace(branches=store_lagged_states(system, carry.branches, step))
    return carry, StepInfo(at_row, transitions, measured, branches, filtered)


def _observed(
    system: StateSpace, regime: Regime, measured: MeasurementModel, group: Any, step: Step
) -> list[Branch]:
    gaussian, direct = decorrelated(regime, measured, step.point)

    def observe(before: Gaussian) -> Branch:
        after, found = update(before, list(gaussian.values()))
        scores = dict(zip(gaussian, found, strict=True))
        for column, score in direct.items():
            scores[column] = scores.get(column, 0.0) + score
        return Branch(before, after, scores)

    return system.algebra.members(system.algebra.map(observe, group), len(system.regimes))
