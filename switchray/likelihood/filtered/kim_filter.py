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
    conditioned,
    merged,
    normalised,
)
from switchray.likelihood.filtered.measurement import Measurements, measurements, sensors
from switchray.likelihood.filtered.state_space import System
from switchray.spec.model import Regime


class Belief(NamedTuple):
    branches: list[Any]  # for each new regime, a group over the old ones
    weights: list[Array]  # log p(regime, rows so far), at the last row
    last_row: Array  # its time


class Branch(NamedTuple):
    before: Gaussian
    after: Gaussian
    scores: dict[str, Any]  # of each column, given those before it


class Visit(NamedTuple):
    """What a step computes on the way, for the smoother and for predictions."""

    at_row: Any
    transitions: list[list[Any]]  # [old][new]
    measured: list[Measurements]  # [new]
    branches: list[list[Branch]]  # [new][old]
    filtered: list[Gaussian]  # [new]


def log_likelihood(solve: SeriesSolve) -> Array:
    """Of one series, less the data terms."""
    system = System(solve)
    belief = solve.scan(lambda belief, step: advance(system, belief, step)[0], initial(system))
    value = normalised(belief.weights)[1]
    return jnp.where(value < IMPOSSIBLE / 2, -jnp.inf, value)


def initial(system: System, linked: bool = False) -> Belief:
    link = system.fresh_link() if linked else None
    states = [system.initial(regime)._replace(link=link) for regime in system.regimes]
    branches = [system.algebra.group(states)] * len(states)
    return Belief(branches, system.initial_weights(), scalar(jnp.inf))


def row_and_switch(system: System, step: Step, last_row: Array) -> tuple[Array, Array]:
    """Whether the step ends at a row, and whether the regime may have changed since the last.

    In discrete time a skipped occasion is a row. Rows at one time share their regime.
    """
    at_row = step.arrives if system.solve.model.is_discrete else step.point.is_row
    return at_row, step.end > last_row


def remember(system: System, groups: list[Any], step: Step) -> list[Any]:
    """Keep the states from which an `increment` starts at this stop."""

    def kept(state: Gaussian) -> Gaussian:
        return system.remembering(state, lambda node, i: step.point.write_slot[node.period] == i)

    return [system.algebra.map(kept, group) for group in groups] if system.slots else groups


def advance(system: System, belief: Belief, step: Step) -> tuple[Belief, Visit]:
    at_row, switches = row_and_switch(system, step, belief.last_row)
    transitions = system.transitions(step, switches)
    predicted = system.predicted(belief.branches, step)
    measured = [measurements(system, regime, step.point) for regime in system.regimes]

    branches, filtered, weights = [], [], []
    for new, regime in enumerate(system.regimes):
        branches.append(_observed(system, regime, measured[new], predicted[new], step))
        joint = [
            total([*branch.scores.values(), transitions[old][new], belief.weights[old]])
            for old, branch in enumerate(branches[new])
        ]
        shares, weight = normalised(joint)
        state = merged([branch.after for branch in branches[new]], shares)
        filtered.append(system.algebra.computed_once(state) if len(shares) > 1 else state)
        weights.append(weight)

    link = None if branches[0][0].after.link is None else system.fresh_link()
    restarted = system.algebra.group([state._replace(link=link) for state in filtered])
    if len(system.regimes) == 1 and link is None:  # away from a row, nothing was changed
        belief = Belief([restarted], weights, belief.last_row)
    else:
        arrived = Belief([restarted] * len(weights), weights, step.end)
        belief = choose(at_row, arrived, belief._replace(branches=predicted))
    belief = belief._replace(branches=remember(system, belief.branches, step))
    return belief, Visit(at_row, transitions, measured, branches, filtered)


def _observed(
    system: System, regime: Regime, measured: Measurements, group: Any, step: Step
) -> list[Branch]:
    gaussian, direct = sensors(regime, measured, step.point)

    def observe(before: Gaussian) -> Branch:
        after, found = conditioned(before, list(gaussian.values()))
        scores = dict(zip(gaussian, found, strict=True))
        for column, score in direct.items():
            scores[column] = scores.get(column, 0.0) + score
        return Branch(before, after, scores)

    return system.algebra.members(system.algebra.map(observe, group), len(system.regimes))
