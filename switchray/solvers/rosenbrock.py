"""The step for stiff equations: Steinebach's RODASP, in the form of Hairer and Wanner (IV.7).

It solves one linear system in place of Newton's iterations. Those of diffrax's own implicit
solvers take rounding error for divergence, and need thousands of steps for Robertson's reactions.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

_GAMMA = 0.25
_FIFTH = (-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401)
# For each stage: where in the step it lies, and the weight of the rates' own change with time.
_NODES = (0.0, 0.75, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.5, -0.023504, -0.0362, 0.0, 0.0)
# The weights of the earlier stages: in the state, and in the right-hand side.
_IN_STATE = (
    (),
    (3.0,),
    (1.831036793486759, 0.4955183967433795),
    (2.304376582692669, -0.05249275245743001, -1.176798761832782),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_IN_RIGHT_SIDE = (
    (),
    (-12.0,),
    (-8.791795173947035, -2.207865586973518),
    (10.81793056857153, 6.780270611428266, 19.53485944642410),
    (34.19095006749676, 15.49671153725963, 54.74760875964130, 14.16005392148534),
    (34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -40 / 7),
)


class Rodas(diffrax.AbstractAdaptiveSolver[None]):
    """For a state that is one vector."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        """The order of the solution; that of the error estimate is one less."""
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        """Nothing is carried from step to step."""
        return None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Any:
        """The rates."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, ...]:
        """The state at t1, its error, and the rest that diffrax expects of a step."""
        step = t1 - t0
        drift, jacobian = jax.jacfwd(terms.vf, (0, 1))(t0, y0, args)
        factors = lu_factor(jnp.eye(len(y0)) / _GAMMA - step * jacobian)

        def stage(stages: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            slot, node, weight, in_state, in_right_side = row
            y = y0 + in_state @ stages
            rates = terms.vf(t0 + node * step, y, args) + weight * step * drift
            change = lu_solve(factors, step * rates + in_right_side @ stages)
            return stages.at[slot].set(change), y + change

        count, vectors = len(_NODES), map(jnp.array, (_NODES, _DRIFTS))
        rows = (jnp.arange(count), *vectors, _square(_IN_STATE), _square(_IN_RIGHT_SIDE))
        stages, ends = jax.lax.scan(stage, jnp.zeros((count, len(y0))), rows)
        # The last stage begins at a solution of third order, so its change is the error.
        return ends[-1], stages[-1], {"y0": y0, "y1": ends[-1]}, None, diffrax.RESULTS.successful


def _square(rows: tuple[tuple[float, ...], ...]) -> Array:
    return jnp.array([(*row, *[0.0] * (len(rows) - len(row))) for row in rows])
