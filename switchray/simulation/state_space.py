"""One random history of a filtered model: regimes, states and observations.

From each row's state, the next is drawn from the Gaussian that the filter would predict. That is
exact for linear dynamics and without process noise, and otherwise the filter's own approximation.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from switchray.backend.kernels import Kernel
from switchray.distributions.families import family_named
from switchray.dynamics.matrices import as_array, choose, filled
from switchray.dynamics.moments import scalar, total
from switchray.dynamics.scan import SeriesSolve, Step
from switchray.likelihood.filtered.kalman import Gaussian
from switchray.likelihood.filtered.kim_filter import row_and_switch, store_lagged_states
from switchray.likelihood.filtered.linear import measurement
from switchray.likelihood.filtered.measurement import MeasurementModel, measurement_model
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.likelihood.kernels import Inputs, Program
from switchray.likelihood.problem import Problem
from switchray.likelihood.step_doubling import refine

SUBSTEPS = (2, 4, 8, 16, 64, 256, 1024)
TOLERANCE = 1e-5  # between two step sizes, as a share of each state's range
_ROUNDING = 1e-12


class RandomNumbers(NamedTuple):
    """Drawn beforehand, so that solves with different steps can be compared."""

    regime: Any  # uniform
    state: Any  # standard normal
    noise: Any  # standard normal, one for each column


class Row(NamedTuple):
    """What is drawn at one grid point, before the observations' own noise."""

    regime: Any
    state: Any
    arguments: list[dict[str, tuple[Any, ...]]]  # for each regime and column


def simulate_filtered(
    problem: Problem, x: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Arrays [subject, row]: the observed columns, `true_STATE`, and `true_regime` (from 1)."""
    model = problem.model
    rows = _accurate_rows(problem, x, rng)
    columns = {f"true_{state}": rows.state[..., i] for i, state in enumerate(model.states)}
    if len(model.regimes) > 1:
        columns["true_regime"] = rows.regime + 1
    for column in model.observed:
        columns[column] = np.full(rows.regime.shape, np.nan)
        for index, regime in enumerate(model.regimes):
            family = family_named(measurement(regime, column).family)
            drawn = family.draw(rng, *rows.arguments[index][column])
            columns[column] = np.where(rows.regime == index, drawn, columns[column])
    return columns


def _accurate_rows(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> Row:
    grids = problem.inputs(tight=True).grids
    subjects, points = grids.points.time.shape
    size = len(problem.model.states) * (1 + sum(each.shape[1] for each in grids.slots.values()))
    randoms = RandomNumbers(
        rng.random((subjects, points + 1)),
        rng.standard_normal((subjects, points + 1, size)),
        rng.standard_normal((subjects, points + 1, len(problem.model.observed))),
    )
    real = len(problem.dataset.series)
    values = {
        name: np.pad(np.broadcast_to(value, real), (0, subjects - real), "edge")
        for name, value in problem.values(x).items()
    }

    def solve(solved: Problem) -> Row:
        found = _kernel(solved.program())(values, solved.inputs(tight=True), randoms)
        rows: Row = jax.tree.map(lambda leaf: problem.at_rows(leaf[None, :real])[0], found)
        return rows

    if not problem.needs_steps:
        return solve(problem)
    converged = refine(lambda n: solve(problem.with_solver("lanes", n)), _agree, SUBSTEPS)
    return converged.fine if converged else solve(problem.with_solver("stiff"))


def _agree(coarse: Row, fine: Row) -> bool:
    """By the median error, since in chaotic or switching dynamics no two solves stay together."""
    before, states = (each.state[~np.isnan(each.regime)] for each in (coarse, fine))
    if not np.isfinite(states).all():
        return False
    errors = np.median(np.abs(states - before), axis=0)
    return bool((errors <= TOLERANCE * np.ptp(states, axis=0) + _ROUNDING * abs(states[0])).all())


@lru_cache(maxsize=16)
def _kernel(program: Program) -> Kernel:
    def kernel(values: dict[str, Array], inputs: Inputs, randoms: RandomNumbers) -> Row:
        def one(values: dict[str, Array], grid: Any, randoms: RandomNumbers) -> Row:
            return _history(program.solve(values, inputs, grid), randoms)

        return jax.vmap(one)(values, inputs.grids, randoms)

    return Kernel(kernel)


def _history(solve: SeriesSolve, randoms: RandomNumbers) -> Row:
    """The row ahead decides the regime, so every regime's dynamics are followed up to it."""
    system = StateSpace(solve)
    algebra = system.algebra

    def visit(carry: tuple[Any, ...], step: Step) -> tuple[tuple[Any, ...], Row]:
        groups, regime, last_row, index = carry
        current = jax.tree.map(lambda each: each.at[index].get(mode="clip"), randoms)
        at_row, switches = row_and_switch(system, step, last_row)
        groups = system.predicted(groups, step)
        regime_now = _picked(jnp.array(system.transitions(step, switches))[regime], current.regime)
        ahead = _entry([algebra.members(group, 1)[0] for group in groups], regime_now)
        spread = _root(as_array(ahead.covariance))
        state = as_array(ahead.mean)[:, 0] + spread @ current.state[: algebra.size]
        mean = filled(algebra.vector(dict(enumerate(state))))
        known = Gaussian(mean, filled(algebra.matrix({}, symmetric=True)))
        arrived = [algebra.group([known])] * len(groups), regime_now, step.end
        groups, regime, last_row = choose(at_row, arrived, (groups, regime, last_row))
        arguments = [
            _arguments(measurement_model(system, each, step.point), known, current.noise)
            for each in system.regimes
        ]
        carry = store_lagged_states(system, groups, step), regime, last_row, index + step.arrives
        return carry, Row(regime_now, state, arguments)

    regime = _picked(jnp.array(system.initial_weights()), randoms.regime[0])
    groups = [algebra.group([system.initial(each)]) for each in system.regimes]
    return solve.record(visit, (groups, regime, scalar(jnp.inf), jnp.ones((), int)))[1]


def _picked(log_probabilities: Array, uniform: Array) -> Array:
    return jnp.sum(uniform >= jnp.cumsum(jnp.exp(log_probabilities))[:-1])


def _entry(options: list[Any], index: Array) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *options)


def _root(covariance: Array) -> Array:
    """Cholesky's factor, of a matrix that may be singular."""
    factor, left = jnp.zeros_like(covariance), covariance
    for i in range(len(covariance)):
        spent = left[i, i] <= _ROUNDING * abs(covariance[i, i])
        column = jnp.where(spent, 0.0, left[:, i] / jnp.sqrt(jnp.where(spent, 1.0, left[i, i])))
        factor, left = factor.at[:, i].set(column), left - jnp.outer(column, column)
    return factor


def _arguments(measured: MeasurementModel, state: Gaussian, normal: Array) -> dict[str, Any]:
    """Gaussian noise may be correlated, so it is added here, and leaves a scale of zero."""
    places = range(len(measured.offsets))
    entries = [[measured.noise.get((min(i, j), max(i, j)), 0.0) for j in places] for i in places]
    noise = _root(scalar(entries).reshape(len(places), len(places))) @ normal[: len(places)]
    nonlinear = {column: each.at(state.mean) for column, each in measured.nonlinear.items()}
    return (
        measured.arguments
        | nonlinear
        | {
            column: (
                total([offset, (measured.loadings[column].T @ state.mean)[0, 0], noise[i]]),
                0.0,
            )
            for i, (column, offset) in enumerate(measured.offsets.items())
        }
    )
