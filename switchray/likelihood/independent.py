"""The independent likelihood: solve once from the start, and score each observation alone."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from switchray.dynamics import moments as dynamics
from switchray.dynamics.grid import increments
from switchray.dynamics.moments import Entries, Means, scalar
from switchray.dynamics.scan import SeriesSolve, Step
from switchray.evaluation.scope import Scope
from switchray.likelihood import observations
from switchray.likelihood.observations import Memory
from switchray.solvers.runge_kutta import integrate
from switchray.spec.expressions import Increment, Variance
from switchray.spec.model import Model, Regime

# Beyond this many covariances a matrix compiles much faster than scalars do.
MAX_SCALAR_COVARIANCES = 40

Moments = tuple[Means, Entries | Array]


class Path(NamedTuple):
    moments: Moments
    earlier: list[list[Array]]  # for each `increment`, the state kept in each slot


class Trace(NamedTuple):
    """What a solve passes through, at each stop."""

    states: dict[str, Any]  # and the schedules' values
    arguments: dict[str, tuple[Any, ...]]  # of each observed column's distribution
    log_likelihood: dict[str, Any]  # of each observation, less its data term
    conditional: dict[str, tuple[Any, ...]]  # with `autocorrelation`, given the earlier rows


def log_likelihood(solve: SeriesSolve) -> Array:
    """Of one series, less the data terms."""

    def visit(carry: tuple[Path, Memory, Array], step: Step) -> tuple[Path, Memory, Array]:
        path, scope = _advance(solve, carry[0], step)
        scores, memory = observations.scores(solve, scope, step.point, carry[1])
        return path, memory, sum(scores.values(), carry[2])

    memory = observations.initial_memory(solve)
    return solve.scan(visit, (_initial(solve, ()), memory, scalar(0.0)))[2]


def trace(solve: SeriesSolve) -> Trace:
    def visit(carry: tuple[Path, Memory], step: Step) -> tuple[tuple[Path, Memory], Trace]:
        path, scope = _advance(solve, carry[0], step)
        arguments, conditional = observations.arguments(solve, scope, step.point, carry[1])
        scores, memory = observations.scores(solve, scope, step.point, carry[1])
        states = {**path.moments[0], **solve.switched(step.point.time)}
        return (path, memory), Trace(states, arguments, scores, conditional)

    first = _initial(solve, solve.model.states), observations.initial_memory(solve)
    return solve.record(visit, first)[1]


def solves_every_state(model: Model) -> bool:
    """Whether the likelihood depends on all states; it leaves out the others."""
    return len(_needed(model, ())[0]) == len(model.states)


def _needed(model: Model, also_solve: Iterable[str]) -> tuple[list[str], list[dynamics.Pair]]:
    regime = model.regimes[0]
    seen = regime.names(*regime.observations.values()) & regime.states.keys()
    return dynamics.needed_moments(
        regime,
        {*seen, *also_solve, *(node.state for node in increments(model))},
        (node.state for node in _variances(regime)),
    )


def _variances(regime: Regime) -> list[Variance]:
    found = regime.reach(*regime.observations.values())
    return [node for node in found if isinstance(node, Variance)]


def _initial(solve: SeriesSolve, also_solve: Iterable[str]) -> Path:
    regime = solve.model.regimes[0]
    changes = increments(solve.model)
    states, pairs = _needed(solve.model, also_solve)
    scope = solve.at_start(regime)
    written: dict[str, Any] = dict(regime.states)
    means = {state: scalar(scope.evaluate(written[state])) for state in states}
    covariance: Entries | Array = dict.fromkeys(pairs, scalar(0.0))
    if len(pairs) > MAX_SCALAR_COVARIANCES:
        covariance = jnp.zeros((len(states), len(states)))
    earlier = [[means[node.state]] * len(solve.grid.slots[node.period]) for node in changes]
    return Path((means, covariance), earlier)


def _advance(solve: SeriesSolve, path: Path, step: Step) -> tuple[Path, Scope]:
    """The path at the step's end, and the scope in which its stop is observed."""
    regime = solve.model.regimes[0]
    during = solve.during(regime, step)
    moments = path.moments
    if solve.model.is_discrete:
        updated = _moment_field(regime, during(step.start), moments)
        moves = step.span > 0
        moments = jax.tree.map(lambda new, old: jnp.where(moves, new, old), updated, moments)
    elif moments[0]:

        def rates(time: Array, moments: Moments) -> Moments:
            return _moment_field(regime, during(time), moments)

        moments = integrate(solve.solver, rates, moments, step.start, step.span)

    means = moments[0]
    values: dict[Any, Array] = {**means}
    values |= {node: _variance(moments, node.state) for node in _variances(regime)}
    earlier = []
    for node, slots in zip(increments(solve.model), path.earlier, strict=True):
        values[node], slots = _increment(node, means[node.state], slots, step)
        earlier.append(slots)
    return Path(moments, earlier), solve.at_point(regime, step.point).with_values(values)


def _moment_field(regime: Regime, scope: Scope, moments: Moments) -> Moments:
    """The linear noise approximation: rates of change, or in discrete time the next values."""
    means, covariance = moments
    drift = dynamics.drift(regime, scope, means)
    if not len(covariance):
        return drift, covariance
    slopes = dynamics.jacobian(regime, scope, means)
    if isinstance(covariance, dict):
        propagate = dynamics.covariance_step if regime.updates else dynamics.covariance_rates
        noise = dynamics.diffusion(regime, scope, means, covariance)
        return drift, propagate(slopes, covariance, noise)
    states = sorted(means)
    pairs = [(first, second) for first in states for second in states if first <= second]
    jacobian = dynamics.as_matrix(slopes, states, symmetric=False)
    added = dynamics.as_matrix(dynamics.diffusion(regime, scope, means, pairs), states, True)
    carried = jacobian @ covariance
    return drift, (carried @ jacobian.T if regime.updates else carried + carried.T) + added


def _variance(moments: Moments, state: str) -> Array:
    means, covariance = moments
    if isinstance(covariance, dict):
        return covariance[state, state]
    index = sorted(means).index(state)
    return covariance[index, index]


def _increment(
    node: Increment, now: Array, slots: list[Array], step: Step
) -> tuple[Array, list[Array]]:
    read, write = step.point.read_slot[node.period], step.point.write_slot[node.period]
    before = scalar(jnp.nan)
    for index, kept in enumerate(slots):
        before = jnp.where(read == index, kept, before)
    return now - before, [jnp.where(write == index, now, kept) for index, kept in enumerate(slots)]
