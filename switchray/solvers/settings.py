"""The choice of a solver, and the form of the state that all of them take."""

from typing import Any, Literal, NamedTuple, TypeVar

from jax import Array

# A tuple of pytrees, the means first.
State = TypeVar("State", bound=tuple[Any, ...])
# Fixed RK4 steps; diffrax, explicit or implicit; or RK4 with the conventions of the R package dynr.
SolverKind = Literal["lanes", "adaptive", "stiff", "dynr"]


class Solver(NamedTuple):
    """How an ODE is advanced."""

    kind: SolverKind = "lanes"
    substeps: int | Array = 1  # traced where it can be, so that refining compiles nothing
    reverse: bool = False  # for reverse-mode gradients every loop must have a fixed length
    forced: bool = False  # the rates depend on `t` itself
    may_fuse: bool = False  # not for gradients, whose one loop would take minutes to compile

    @property
    def is_adaptive(self) -> bool:
        """Whether it chooses its own steps."""
        return self.kind in ("adaptive", "stiff")
