"""Gradients through the priors by reverse-mode differentiation, with NumPy in and NumPy out.

The priors' numbers are arguments of the compiled function, so changing them compiles nothing.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import jax
import numpy as np

import switchray.backend.settings  # noqa: F401
from switchray.backend.tuning import compiled
from switchray.evaluation.scope import Scope
from switchray.parameters.priors import Prior
from switchray.spec.expressions import Call, Expression, Name, Number

PriorFunction = Callable[[tuple[Prior, ...], Scope, Any], Any]

_BLOCK = 64  # points in a call; with one size, a function compiles once


class PriorGradients:
    """Some priors, with their numbers set apart and put on the device once."""

    def __init__(self, priors: tuple[Prior, ...], constants: Scope) -> None:
        values = {key: value for key, value in constants.values.items() if isinstance(key, str)}

        def named(expression: Expression) -> Expression:
            if isinstance(expression, Call):
                return Call(expression.function, tuple(map(named, expression.arguments)))
            if isinstance(expression, Name) or expression in (Number(-inf), Number(inf)):
                return expression
            values[name := f"<constant {len(values)}>"] = constants.evaluate(expression)
            return Name(name)

        self._priors = tuple(
            prior._replace(
                arguments=tuple(map(named, prior.arguments)),
                bounds=(named(prior.bounds[0]), named(prior.bounds[1])),
            )
            for prior in priors
        )
        self._values = jax.device_put(values)

    def weighted(
        self, function: PriorFunction, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The gradient [point, unknown] of the sum of `weights * function(..., points)`."""
        blocks = [points[:0]]
        for first in range(0, len(points), _BLOCK):
            rows = np.arange(first, first + _BLOCK).clip(max=len(points) - 1)
            blocks.append(
                _gradient(function, self._priors, self._values, points[rows], weights[rows])
            )
        return np.concatenate(blocks)[: len(points)]


@partial(compiled, static_argnums=(0, 1))
def _gradient(
    function: PriorFunction, priors: tuple[Prior, ...], values: Any, points: Any, weights: Any
) -> Any:
    _, pull_back = jax.vjp(partial(function, priors, Scope(values, backend="jax")), points)
    return pull_back(weights)[0]
