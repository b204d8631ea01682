"""The derivatives of the `derived` quantities, for standard errors by the delta method.

A function g of estimates with covariance C has about the variance J C J', where J is its Jacobian
(Oehlert 1992, The American Statistician 46, 27-29). J comes from forward-mode differentiation.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

import switchray.backend.settings  # noqa: F401
from switchray.parameters.derived import derived_values
from switchray.parameters.layout import ParameterLayout


class Linearised(NamedTuple):
    """A quantity at the estimate. It has one element, or one for each subject."""

    subjects: tuple[str | None, ...]
    values: np.ndarray  # [element]
    slopes: np.ndarray  # [element, direction]


def linearise_derived(
    layout: ParameterLayout, x: np.ndarray, directions: np.ndarray
) -> dict[str, Linearised]:
    """Each quantity at x[unknown], with its slopes along directions[direction, unknown]."""
    if not layout.model.derived:
        return {}

    def along(direction: ArrayLike) -> dict[str, jax.Array]:
        return jax.jvp(lambda x: derived_values(layout, x, "jax"), (x,), (direction,))[1]

    # Not compiled: it runs once for each fit, and compiling would cost more than it saves.
    slopes = jax.vmap(along, out_axes=-1)(directions)
    return {
        name: Linearised(
            tuple(layout.dataset.subjects) if values.ndim else (None,),
            np.atleast_1d(values),
            np.atleast_2d(slopes[name]),
        )
        for name, values in derived_values(layout, x).items()
    }
