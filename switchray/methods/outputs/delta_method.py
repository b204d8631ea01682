"""The derivatives of the `derived` quantities, for standard errors by the delta method.

A function g of estimates with covariance C has about the variance J C J', where J is its Jacobian
(Oehlert 1992, The American Statistician 46, 27-29). J comes from forward-mode differentiation,
chained with the slopes of what is read from solved paths. Under the filter the states are random
even at known parameters, and their variance is added (the law of total variance).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

import switchray.backend.settings  # noqa: F401
from switchray.parameters.derived import derived_values
from switchray.parameters.layout import ParameterLayout
from switchray.prediction.derived.values import Expansion
from switchray.spec.sections.derived import solved_names


class Linearised(NamedTuple):
    """A quantity at the estimate. It has one element, or one for each subject."""

    subjects: tuple[str | None, ...]
    values: np.ndarray  # [element]
    slopes: np.ndarray  # [element, direction]
    variance: np.ndarray | float = 0.0  # [element], at known parameters


def linearise_derived(
    layout: ParameterLayout, x: np.ndarray, directions: np.ndarray, paths: Expansion | None = None
) -> dict[str, Linearised]:
    """Each quantity at x[unknown], with its slopes along directions[direction, unknown].

    Those that are read from solved paths need `paths`, along the same directions.
    """
    if not layout.model.derived:
        return {}
    paths = paths or Expansion({}, {}, {})
    nodes, count = list(paths.values), len(directions)

    def values_at(x: Any, solved: list[Any]) -> dict[str, Any]:
        return derived_values(layout, x, "jax", dict(zip(nodes, solved, strict=True)))

    def along(*tangents: Any) -> dict[str, jax.Array]:
        return jax.jvp(values_at, (x, list(paths.values.values())), tangents)[1]

    # The states' own randomness gives further directions, along which no parameter moves.
    moves = [np.vstack([paths.slopes[node], paths.noise[node]]) for node in nodes]
    still = np.zeros((len(moves[0]) - count if moves else 0, len(x)))
    # Not compiled: it runs once for each fit, and compiling would cost more than it saves.
    slopes = jax.vmap(along, out_axes=-1)(np.vstack([directions, still]), moves)
    found, solved = {}, solved_names(layout.model)
    with np.errstate(invalid="ignore"):
        for name, values in derived_values(layout, x, solved=paths.values).items():
            by_parameter, by_noise = np.hsplit(np.atleast_2d(slopes[name]), [count])
            subjects = tuple(layout.dataset.subjects) if values.ndim else (None,)
            if name in solved:  # a time that is never reached has no estimate
                values = np.where(np.isfinite(values), values, np.nan)
            variance = (by_noise**2).sum(axis=1)
            found[name] = Linearised(subjects, np.atleast_1d(values), by_parameter, variance)
    return found
