"""Random futures of a filtered model.

The filter runs over the fitted rows, under the fitted parameters. A regime and a state are drawn
from its result, and `simulation.state_space` goes on from them, under the same parameters or under
a scenario's. Arrays are [draw, subject, ...].
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from switchray.backend.kernels import Kernel
from switchray.dynamics.matrices import choose
from switchray.dynamics.scan import scan
from switchray.dynamics.series import SeriesSolve, Step
from switchray.likelihood.batching import FEW_LANES
from switchray.likelihood.filtered import kim_filter
from switchray.likelihood.filtered.kalman import log_shares
from switchray.likelihood.filtered.kim_filter import FilterState
from switchray.likelihood.filtered.linear import measurement
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.likelihood.kernels import Inputs, Program
from switchray.likelihood.problem import Problem
from switchray.prediction import mixtures
from switchray.prediction.bands import BAND_DRAWS
from switchray.prediction.design import Design
from switchray.prediction.mixtures import Component
from switchray.prediction.rows import at_rows
from switchray.simulation.state_space import (
    RandomNumbers,
    Resumed,
    Row,
    drawn_state,
    history,
    picked,
    random_shapes,
)


def simulated_futures(
    problem: Problem,
    design: Design,
    x: np.ndarray,
    scenarios: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> list[dict[str, dict[str, np.ndarray]]]:
    """For each scenario's x[draw, unknown], draws at the design's rows, by kind and name.

    All scenarios have the same random numbers. Rows up to `known_until` hold nothing of use.
    """
    inputs, subjects = problem.inputs(tight=True), len(problem.dataset.series)
    draws = FEW_LANES if len(x) <= FEW_LANES else BAND_DRAWS  # few shapes, so few compilations
    randoms = _random_numbers(problem, design, draws, rng)
    padding = len(inputs.grids.start) - subjects

    def padded(points: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: np.pad(
                np.broadcast_to(points[:, at.ravel()], (len(x), subjects)),
                ((0, draws - len(x)), (0, padding)),
                "edge",
            )
            for name, at in problem.layout.indices.items()
        }

    def at_wanted_rows(leaf: np.ndarray) -> np.ndarray:
        return at_rows(problem.at_rows(leaf[: len(x), :subjects]), design.rows)

    until = np.pad(design.known_until, (0, padding), "edge")
    kernel = _kernel(problem.program())
    found = [kernel(padded(x), padded(each), inputs, until, randoms) for each in scenarios]
    return [_by_kind(problem, jax.tree.map(at_wanted_rows, rows), rng) for rows in found]


def _random_numbers(
    problem: Problem, design: Design, draws: int, rng: np.random.Generator
) -> RandomNumbers:
    """A Latin hypercube over the draws, whose quantiles vary less than independent numbers' do."""

    def uniform(shape: tuple[int, ...]) -> np.ndarray:
        strata = np.broadcast_to(np.arange(draws), (*shape, draws))
        spread = (rng.permuted(strata, axis=-1) + rng.random(strata.shape)) / draws
        return np.moveaxis(spread, -1, 0)

    regime, state, noise = map(uniform, random_shapes(problem))
    for subject, times in enumerate(design.between):
        stays = np.isin(problem.grids.series[subject].points.time, times)
        regime[:, subject, 1 + np.flatnonzero(stays)] = np.nan
    return RandomNumbers(regime, ndtri(state), ndtri(noise))


def _by_kind(
    problem: Problem, rows: Row, rng: np.random.Generator
) -> dict[str, dict[str, np.ndarray]]:
    model = problem.model
    regimes = [
        np.where(np.isnan(rows.regime), np.nan, rows.regime == i) for i in range(len(model.regimes))
    ]

    def mixture(column: str, arguments: list[dict[str, tuple[Any, ...]]]) -> list[Component]:
        return [
            Component(
                measurement(regime, column).family,
                is_in[..., None],
                tuple(each[..., None] for each in own[column]),
            )
            for regime, is_in, own in zip(model.regimes, regimes, arguments, strict=True)
        ]

    states = {name: rows.state[..., index] for index, name in enumerate(model.states)}
    found = {
        "state": states | rows.switched,
        "mean": {name: mixtures.mean(mixture(name, rows.given_state)) for name in model.observed},
        "observation": {
            name: mixtures.sample(mixture(name, rows.arguments), rng) for name in model.observed
        },
    }
    if len(regimes) > 1:
        found["regime"] = {each.name: own for each, own in zip(model.regimes, regimes, strict=True)}
    return found


@lru_cache(maxsize=16)
def _kernel(program: Program) -> Kernel:
    def kernel(fitted: Any, changed: Any, inputs: Inputs, until: Array, randoms: Any) -> Row:
        def one(fitted: Any, changed: Any, grid: Any, until: Array, randoms: Any) -> Row:
            resumed = _filtered_draw(program.solve(fitted, inputs, grid), until, randoms)
            return history(program.solve(changed, inputs, grid), randoms, resumed)

        over_draws = jax.vmap(one, (0, 0, None, None, 0))
        by_subject = jax.vmap(over_draws, (1, 1, 0, 0, 1), 1)
        return by_subject(fitted, changed, inputs.grids, until, randoms)

    return Kernel(kernel)


def _filtered_draw(solve: SeriesSolve, until: Array, randoms: RandomNumbers) -> Resumed:
    """A regime and a state at the time `until`, given the rows up to it."""
    system = StateSpace(solve)

    def visit(carry: tuple[Any, ...], step: Step) -> tuple[Any, ...]:
        *running, kept = carry
        filtered = kim_filter.filter_step(system, FilterState(*running), step)[0]
        return *filtered, choose(step.end <= until, filtered, kept)

    first = kim_filter.initial(system)
    last = scan(solve, system.motion, visit, (*first, first))[-1]
    regime = picked(jnp.array(log_shares(last.weights)), randoms.regime[0])
    count = len(system.regimes)
    states = [system.algebra.members(group, count)[i] for i, group in enumerate(last.branches)]
    return Resumed(until, regime, drawn_state(system, states, regime, randoms.state[0]))
