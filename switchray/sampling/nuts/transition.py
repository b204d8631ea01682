"""One transition of NumPyro's NUTS for every chain, compiled once for each model and shape.

Ordered times and bounds are walls, at which a trajectory would count as diverging and spoil the
tuning of the step. So NUTS sees a soft wall, a spring that begins where the allowed region ends,
and the caller rejects a transition that ends outside. NUTS is reversible, so that is exact.
"""

import copy
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from switchray.backend.kernels import Kernel
from switchray.evaluation.scope import CALENDAR, Backend, Scope
from switchray.likelihood.differentiable import total, total_and_gradient, with_known_gradient
from switchray.likelihood.kernels import Inputs, Program
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.ordering import slacks
from switchray.parameters.prior_transform import PriorTransform
from switchray.sampling.target import Target
from switchray.spec.expressions import Number

_WALL_WIDTH = 0.3  # of the posterior's spread: narrower would shorten the step, wider rejects more
_WALL_CURVE = 2.0  # in such widths


class Surroundings(NamedTuple):
    """What the potential depends on, and may differ between datasets."""

    inputs: Inputs
    constants: list[Any]  # in the order of `_varying_constants`
    stiffness: Any  # of each wall


class Transition(NamedTuple):
    """Each with a first axis of chains."""

    z: Any
    potential: Any
    gradient: Any  # of the potential, along the columns of the metric's root
    energy: Any
    acceptance: Any
    steps: Any
    diverging: Any


def transition_for(target: Target, z: np.ndarray, max_depth: int) -> Callable[..., Transition]:
    """(z, root, step, seed) -> Transition. The points `z` give the walls their stiffness.

    `root[chain, unknown, direction]` maps a unit ball to the posterior's shape.
    """
    problem, transform = target.likelihood, target.prior
    spread = _room(transform.layout, transform.constrain(z)).std(axis=0)
    constants = [
        np.asarray(transform.layout.constants[key]) for key in _varying_constants(transform)
    ]
    reverse = problem.prefers_reverse
    surroundings = Surroundings(
        problem.inputs(tight=reverse),
        constants,
        1 / np.where(spread > 0, _WALL_WIDTH * spread, np.inf),
    )
    kernel = _kernel(_Priors(transform), problem.program(reverse), max_depth)
    on_device = jax.device_put(surroundings)
    return lambda *chains: kernel(on_device, *chains)


class _Priors:
    """A PriorSpace as the key of a cache: equal for all datasets with as many subjects."""

    def __init__(self, transform: PriorTransform) -> None:
        self.transform = transform
        self._key = (transform.layout.model, transform.size)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Priors) and self._key == other._key


@lru_cache(maxsize=32)
def _kernel(priors: _Priors, program: Program, max_depth: int) -> Kernel:
    def one_chain(around: Surroundings, z: Array, root: Array, step: Array, seed: Array) -> Any:
        potential = _potential(priors.transform, program, around)
        begin, advance = hmc(lambda offset: potential(z + root @ offset), algo="NUTS")
        origin = jnp.zeros(root.shape[1])
        state = begin(
            ParamInfo(origin, jnp.float64(1e300), origin),
            num_warmup=1,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=(1, max_depth),
            rng_key=jax.random.key(seed),
        )

        def stage(state: Any, step: Array) -> tuple[Any, None]:
            return advance(
                state._replace(adapt_state=state.adapt_state._replace(step_size=step))
            ), None

        # The first stage, one step of length 0, finds the potential and gradient at the start.
        # Evaluating them directly would compile the likelihood a second time.
        end, _ = jax.lax.scan(stage, state, jnp.stack([0.0, step]))
        stats = (end.energy, end.accept_prob, end.num_steps, end.diverging)
        return Transition(z + root @ end.z, end.potential_energy, end.z_grad, *stats)

    def all_chains(around: Surroundings, *chains: Array) -> Transition:
        if jax.default_backend() == "cpu":  # side by side, each would wait for the deepest tree
            return jax.lax.map(lambda chain: one_chain(around, *chain), chains)
        return jax.vmap(partial(one_chain, around))(*chains)

    return Kernel(all_chains)


def _potential(transform: PriorTransform, program: Program, around: Surroundings) -> Callable:
    """Minus the log-likelihood (less its data terms), plus z^2 / 2, plus the walls."""
    layout = copy.copy(transform.layout)
    layout.constants = layout.constants | dict(
        zip(_varying_constants(transform), around.constants, strict=True)
    )
    log_likelihood = with_known_gradient(
        lambda values: total(program, values, around.inputs),
        lambda values: total_and_gradient(program, values, around.inputs),
    )

    def potential(z: Array) -> Array:
        x = PriorTransform(layout).constrain(z, "jax")
        depth = jnp.maximum(-_room(layout, x, "jax"), 0.0) * around.stiffness
        # Straight far out, or one long step into a wall would count as a divergence.
        walls = jnp.sum(depth**2 - jnp.maximum(depth - _WALL_CURVE, 0.0) ** 2)
        inside = layout.values(x)  # beyond a bound the likelihood may not exist
        for name, side, bound in _bounds(layout, "jax"):
            inside[name] = jnp.where(side * (inside[name] - bound) < 0, bound, inside[name])
        return 0.5 * (z @ z + walls) - log_likelihood(inside)

    return potential


def _room(layout: ParameterLayout, x: Any, backend: Backend = "numpy") -> Any:
    """[..., wall]: the distance to each wall, negative beyond it."""
    values = layout.scope(x, backend).values
    rooms = [side * (values[name] - bound) for name, side, bound in _bounds(layout, backend)]
    rooms += [x[..., :0], *slacks(layout, x, backend)]
    return (jnp if backend == "jax" else np).concatenate(rooms, axis=-1)


def _bounds(layout: ParameterLayout, backend: Backend) -> list[tuple[str, int, Any]]:
    """Each `min` (side 1) and `max` (side -1)."""
    constants, parameters = Scope(layout.constants, backend=backend), layout.model.parameters
    return [
        (name, side, constants.evaluate(bound))
        for name in layout.columns
        for side, bound in ((1, parameters[name].lower), (-1, parameters[name].upper))
        if bound != Number(-side * math.inf)
    ]


def _varying_constants(transform: PriorTransform) -> list[str]:
    """The constants of priors and schedules that depend on the data: its calendar, and dates."""
    parameters = transform.layout.model.parameters
    dates = [name for name, each in parameters.items() if not isinstance(each.value, Number | None)]
    return [CALENDAR, *dates]
