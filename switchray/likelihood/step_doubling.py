"""Step doubling: shorten a fixed-step solver's steps until two solves in a row agree.

The difference between the solves with n and with 2n steps estimates the error of the first
(Richardson's estimate; Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
section II.4). What is solved and what counts as agreement are the caller's.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

MAX_SUBSTEPS = 4096  # for each row; beyond this an implicit solver is the cheaper one


class Converged(NamedTuple, Generic[T]):
    """The first pair of solves that agree."""

    substeps: int  # of the coarser solve
    fine: T


def doublings(first: int) -> Iterator[int]:
    """`first`, twice that, and so on up to the first that reaches `MAX_SUBSTEPS`."""
    yield first
    while first < MAX_SUBSTEPS:
        first *= 2
        yield first


def refine(
    solve: Callable[[int], T], agree: Callable[[T, T], bool], substeps: Iterable[int]
) -> Converged[T] | None:
    """Solve with each number of substeps until `agree(coarse, fine)`; None if it never holds."""
    previous: tuple[int, T] | None = None
    for count in substeps:
        fine = solve(count)
        if previous is not None and agree(previous[1], fine):
            return Converged(previous[0], fine)
        previous = count, fine
    return None


def refine_traced(
    solve: Callable[[Array], Array], agree: Callable[[Array, Array], Array], first: Array
) -> tuple[Array, Array]:
    """`refine` of a scalar under `jit`: the coarser solve and its substeps, or -inf and `first`.

    `agree` must be false where either value is infinite.
    """

    def go_on(state: tuple[Array, Array, Array]) -> Array:
        coarse, fine, next_substeps = state
        return ~agree(coarse, fine) & (next_substeps <= jnp.maximum(MAX_SUBSTEPS, 2 * first))

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, fine, substeps = state
        return fine, solve(substeps), 2 * substeps

    none = jnp.full((), -jnp.inf)
    coarse, fine, next_substeps = lax.while_loop(go_on, double, (none, none, first))
    converged = agree(coarse, fine)
    return jnp.where(converged, coarse, -jnp.inf), jnp.where(converged, next_substeps // 4, first)
