"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014), by NumPyro's kernel.

The metric is given as a factor L[unknown, direction] of the inverse mass matrix. NUTS runs with
a unit mass on the offset u in z + L u, so an unknown whose row of L is zero stays where it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

# The potential that a transition is told it starts from. It is left only where none can be found.
UNKNOWN_POTENTIAL = 1e300


class Transition(NamedTuple):
    """Where a transition ended, and its statistics. Each has a first axis of chains."""

    z: Any
    potential: Any  # z^2 / 2 minus the log-likelihood, in the allowed region
    gradient: Any  # of the potential, along the columns of the metric's factor
    energy: Any
    acceptance: Any
    steps: Any
    diverging: Any


# (z[chain, unknown], factor[chain, unknown, direction], step size[chain], seed[chain])
TransitionKernel = Callable[[Any, Any, Any, Any], Transition]


def transition(potential: Callable[[Array], Array], max_depth: int, *chains: Array) -> Transition:
    """Of every chain, under `jit`; `chains` are the arguments of a `TransitionKernel`."""

    def one_chain(z: Array, factor: Array, step_size: Array, seed: Array) -> Transition:
        begin, advance = hmc(lambda offset: potential(z + factor @ offset), algo="NUTS")
        origin = jnp.zeros(factor.shape[1])
        state = begin(
            ParamInfo(origin, jnp.float64(UNKNOWN_POTENTIAL), origin),
            num_warmup=1,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=(1, max_depth),
            rng_key=jax.random.key(seed),
        )

        def with_step(state: Any, size: Array) -> tuple[Any, None]:
            adaptation = state.adapt_state._replace(step_size=size)
            return advance(state._replace(adapt_state=adaptation)), None

        # One step of length 0 finds the potential and its gradient at the start. Evaluating them
        # directly would compile the likelihood a second time.
        end, _ = jax.lax.scan(with_step, state, jnp.stack([0.0, step_size]))
        stats = (end.energy, end.accept_prob, end.num_steps, end.diverging)
        return Transition(z + factor @ end.z, end.potential_energy, end.z_grad, *stats)

    if jax.default_backend() == "cpu":  # side by side, each would wait for the deepest tree
        return jax.lax.map(lambda chain: one_chain(*chain), chains)
    return jax.vmap(one_chain)(*chains)
