"""The local linear approximation: iteratively reweighted least squares of the steps on their means.

This is the baseline of Framba, Vinciotti and Wit. Each pass weights a step by the pseudo-inverse of
its covariance at the last rates, and solves under the bounds. Rates are (subject, rate).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from switchray.backend.kernels import Kernel
from switchray.methods.reaction_counts import blocks
from switchray.methods.reaction_counts.counts import Counts
from switchray.methods.reaction_counts.gaussian import innovation, loadings, whiten

PASSES = 11  # the first is unweighted
MAX_PIVOTS = 500  # a solve that needs more is reported as not converged
PATIENCE = 3  # pivots without progress, before they are taken one at a time


def _reweighted(counts: Counts, start: Array, bounds: Array) -> tuple[Array, Array]:
    """The rates, and whether every solve ended. `bounds` (2, rate) are the user's."""

    def one_pass(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, solved = carry
        mean = counts.expected(rates)
        white = whiten(counts, mean, jnp.sqrt(mean))
        design = jnp.where(number == 0, loadings(counts, mean), white.basis * jnp.sqrt(mean))
        residual = jnp.where(number == 0, innovation(counts, mean), white.residual)
        design = jnp.einsum("pcsn,ck->skpn", design, counts.rate_of)
        # The unknown is each rate's relative change, and -1 takes it to 0.
        change, ended = bounded_minimum(
            counts,
            jnp.einsum("skpn,slpn->skl", design, design),
            jnp.einsum("skpn,psn->sk", design, residual),
            jnp.maximum(bounds[0], 0.0) / rates - 1,
            bounds[1] / rates - 1,
        )
        return jnp.clip(rates * (1 + change), counts.lower, counts.upper), solved & ended

    return lax.fori_loop(0, PASSES, one_pass, (start, jnp.array(True)))


def bounded_minimum(
    counts: Counts, gram: Array, target: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimise x'Gx / 2 - target'x in a box, by block pivoting (Júdice and Pires 1994)."""
    informed = counts.total > 0
    negligible = 1e-11 * counts.pool(jnp.diagonal(gram, axis1=1, axis2=2))
    # Numbered so that the copies of a shared rate are one unknown.
    rank = jnp.arange(target.size).reshape(target.shape)
    rank = jnp.where(counts.shared, rank[0], rank)

    def pivot(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, side, _, fewest, patience, count = state  # side: -1 on `low`, 1 on `high`, 0 free
        x = jnp.select([side < 0, side > 0], [low, high], 0.0)
        inverse = blocks.invert(gram, informed & (side == 0), counts.shared)
        x += inverse.solve(target - blocks.times(gram, x))
        slope = counts.pool(target - blocks.times(gram, x))
        better = jnp.where(side == 0, (x > high).astype(int) - (x < low), side)
        better = jnp.where(side * slope < -negligible, 0, better)
        wrong = informed & (better != side)
        patience = jnp.where(wrong.sum() < fewest, PATIENCE, patience - 1)
        moves = wrong & ((patience >= 0) | (rank == jnp.where(wrong, rank, -1).max()))
        side = jnp.where(moves, better, side)
        return x, side, wrong.sum(), jnp.minimum(fewest, wrong.sum()), patience, count + 1

    many = target.size + 1
    x, _, wrong, *_ = lax.while_loop(
        lambda state: (state[2] > 0) & (state[5] < MAX_PIVOTS),
        pivot,
        (jnp.zeros(target.shape), jnp.zeros(target.shape, int), many, many, PATIENCE, 0),
    )
    return x, jnp.equal(wrong, 0)


reweighted = Kernel(_reweighted)
