"""Pure JAX functions of a whole dataset: many parameter values by many subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from switchray.models import independent
from switchray.models.kernels import Kernel
from switchray.models.solvers import Solver, SolverKind
from switchray.models.timeline import Timeline
from switchray.models.walk import Lane
from switchray.spec.expressions import Call, Number
from switchray.spec.model import Model, Named, Regime

LaneFunction = Callable[[Lane], Any]


class Inputs(NamedTuple):
    """Everything that may differ between datasets without a new compilation."""

    timelines: Timeline  # stacked over subjects
    fixed: dict[str, Any]
    longest: Any
    substeps: Any


@dataclass(frozen=True)
class Program:
    """Everything that a compiled kernel depends on, besides shapes."""

    model: Model  # see `structure`
    solver: SolverKind
    fixed_substeps: int | None = None  # set for reverse mode, whose loops have fixed lengths

    def lane(self, values: dict[str, Array], inputs: Inputs, timeline: Timeline) -> Lane:
        exponents = {
            name: parameter.value.value
            for name, parameter in self.model.parameters.items()
            if isinstance(parameter.value, Number)
        }
        substeps = self.fixed_substeps or inputs.substeps
        solver = Solver(self.solver, substeps, self.fixed_substeps is not None, _forced(self.model))
        parameters = {**inputs.fixed, **exponents, **values}
        return Lane(self.model, parameters, timeline, solver, inputs.longest)


def _forced(model: Model) -> bool:
    def reads_time(regime: Regime) -> bool:
        rates = [*regime.equations.values(), *regime.process_noise.values()]
        rates += [reaction.propensity for reaction in regime.reactions]
        return regime.vector_field is not None or "t" in regime.names(*rates)

    return any(map(reads_time, model.regimes))


@lru_cache(maxsize=64)
def structure(model: Model) -> Model:
    """The model without its priors and fixed values, so that changing them compiles nothing.

    Fixed exponents stay, since a whole power is much cheaper than a general one.
    """
    exponents = {
        name
        for regime in model.regimes
        for node in regime.reach(*regime.expressions())
        if isinstance(node, Call) and node.function == "^"
        for name in regime.names(node.arguments[1])
    }
    kept = {
        name: parameter
        for name, parameter in model.parameters.items()
        if name in exponents and isinstance(parameter.value, Number)
    }
    return replace(model, parameters=Named(kept), derived=Named(), start=None)


def series_log_likelihood(lane: Lane) -> Array:
    if lane.model.likelihood == "filtered":
        from switchray.models.filtering.likelihood import log_likelihood

        return log_likelihood(lane)
    return independent.log_likelihood(lane)


def over_lanes(
    function: Callable[[dict[str, Array], Timeline], Any],
    values: dict[str, Array],
    timelines: Timeline,
) -> Any:
    """Map over values[point, subject]. The longer axis goes innermost, onto the vector lanes."""
    points, subjects = next(iter(values.values())).shape
    if points < subjects:
        return jax.vmap(jax.vmap(function), (0, None))(values, timelines)
    over_points = jax.vmap(function, (0, None))
    if subjects == 1:  # a length-1 axis would turn every read of the data into a gather
        single = jax.tree.map(lambda leaf: leaf[0], timelines)
        result = over_points({name: value[:, 0] for name, value in values.items()}, single)
        return jax.tree.map(lambda leaf: leaf[:, None], result)
    return jax.vmap(over_points, (1, 0), 1)(values, timelines)


def with_gradient(
    program: Program, values: dict[str, Array], inputs: Inputs, timeline: Timeline
) -> tuple[Array, dict[str, Array]]:
    """One series' log-likelihood and its gradient, by the mode that the program is built for."""

    def log_likelihood(values: dict[str, Array]) -> Array:
        return series_log_likelihood(program.lane(values, inputs, timeline))

    if program.fixed_substeps is not None:
        return jax.value_and_grad(log_likelihood)(values)
    directions = dict(zip(values, jnp.eye(len(values)), strict=True))
    value, slopes = jax.vmap(
        lambda direction: jax.jvp(log_likelihood, (values,), (direction,)), out_axes=(None, 0)
    )(directions)
    return value, dict(zip(values, slopes, strict=True))


@lru_cache(maxsize=64)
def lane_kernel(program: Program, function: LaneFunction) -> Kernel:
    """(values[point, subject], inputs) -> function(lane)[point, subject, ...]"""

    def kernel(values: dict[str, Array], inputs: Inputs) -> Any:
        return over_lanes(
            lambda values, timeline: function(program.lane(values, inputs, timeline)),
            values,
            inputs.timelines,
        )

    return Kernel(kernel)


@lru_cache(maxsize=64)
def gradient_kernel(program: Program) -> Kernel:
    """(values[point, subject], inputs) -> each series' log-likelihood and gradient"""

    def kernel(values: dict[str, Array], inputs: Inputs) -> Any:
        return over_lanes(
            lambda values, timeline: with_gradient(program, values, inputs, timeline),
            values,
            inputs.timelines,
        )

    return Kernel(kernel)
