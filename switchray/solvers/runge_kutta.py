"""The classical fourth-order Runge-Kutta method, with a fixed number of steps for an interval.

All lanes take the same steps, so XLA can run them side by side in vector registers.
"""

from collections.abc import Callable

import jax
from jax import Array, lax

from switchray.backend.fusion import computed_once, fits_one_loop, in_one_loop
from switchray.solvers.settings import Solver, State

_FEW_EQUATIONS = 6  # up to here, computing a stage again for each is quicker than storing it


def integrate_by_fixed_steps(
    solver: Solver, rates: Callable[[Array, State], State], state: State, start: Array, span: Array
) -> State:
    """The state at `start + span`, after the solver's `substeps`."""
    rates = jax.jit(rates)  # traced once instead of four times
    step = span / solver.substeps
    fused = solver.may_fuse and fits_one_loop(lambda: rates(start, state))

    def substep(index: Array | int, state: State) -> State:
        time = start + index * step
        if fused:
            return in_one_loop(lambda: _rk4(rates, state, time, step))
        return rk4(rates, state, time, step)

    if isinstance(solver.substeps, int) and solver.substeps == 1:
        return substep(0, state)
    return lax.fori_loop(0, solver.substeps, substep, state)


def rk4(rates: Callable[[Array, State], State], state: State, time: Array, step: Array) -> State:
    """The state one step later."""
    if len(jax.tree.leaves(state)) <= _FEW_EQUATIONS:
        return _rk4(rates, state, time, step)
    return _rk4(rates, state, time, step, kept=computed_once)


def _rk4(
    rates: Callable[[Array, State], State],
    state: State,
    time: Array,
    step: Array,
    kept: Callable[[State], State] = lambda slopes: slopes,
) -> State:
    def ahead(slopes: State, distance: Array) -> State:
        return jax.tree.map(lambda value, slope: value + distance * slope, state, slopes)

    half = 0.5 * step
    k1 = kept(rates(time, state))
    k2 = kept(rates(time + half, ahead(k1, half)))
    k3 = kept(rates(time + half, ahead(k2, half)))
    k4 = rates(time + step, ahead(k3, step))
    return ahead(jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), step / 6)
