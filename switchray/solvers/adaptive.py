"""Adaptive steps by diffrax, explicit or implicit, over one stretch in which nothing switches."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from switchray.solvers.rosenbrock import Rodas
from switchray.solvers.settings import Solver, State

RELATIVE_TOLERANCE = 1e-8
# For one stretch; a solve that needs more is NaN. The explicit solver ends here on a stiff problem,
# and the implicit one, the last resort, takes thousands for one jump of a relaxation oscillator.
MAX_STEPS = {"adaptive": 2048, "stiff": 32_768}
_FORCED_STEPS = 16  # at least, for one stretch: no error estimate sees a pulse that it steps over


def integrate_adaptively(
    solver: Solver, rates: Callable[[Array, State], State], state: State, start: Array, span: Array
) -> State:
    """The state at `start + span`; NaN if the solver gives up."""
    flat, unflatten = ravel_pytree(state)
    # A solve that has failed would use up its steps again on every later stretch.
    alive = jnp.all(jnp.isfinite(flat))

    def field(progress: Any, values: Array, _: None) -> Array:
        # Time is rescaled to [0, 1], which puts both ends of the stretch into the gradient.
        slopes = ravel_pytree(rates(start + progress * span, unflatten(values)))[0]
        return jnp.where(alive, span * slopes, 0.0)

    # Near the rounding error of the means, so that their units do not matter.
    floor = (
        lax.stop_gradient(1e-15 * jnp.max(jnp.abs(ravel_pytree(state[0])[0]), initial=0)) + 1e-30
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        Rodas() if solver.kind == "stiff" else diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=jnp.where(alive, flat, 1.0),
        stepsize_controller=diffrax.PIDController(
            rtol=RELATIVE_TOLERANCE,
            atol=jnp.where(alive, floor, 1.0),
            dtmin=1e-13,
            dtmax=1 / _FORCED_STEPS if solver.forced else None,
            force_dtmin=False,
            norm=_error_size,
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(16) if solver.reverse else diffrax.ForwardMode(),
        max_steps=MAX_STEPS[solver.kind],
        throw=False,
    )
    solved = alive & (solution.result == diffrax.RESULTS.successful)
    return unflatten(jnp.where(solved, solution.ys[0], jnp.nan))


def _error_size(errors: Array) -> Array:
    """A trial step that overflows is only too long. As NaN, it would spoil every later step."""
    size = jnp.sqrt(jnp.mean(lax.stop_gradient(errors) ** 2))
    return jnp.where(jnp.isnan(size), jnp.inf, size)
