"""Interval arithmetic: bounds on an expression while some of its names vary within bounds."""

import math
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp

from switchray.evaluation.scope import Scope


class Range(NamedTuple):
    low: Any
    high: Any


# Function -> (one place where it turns or has a pole, the distance to the next).
_PERIODIC = {"sin": (math.pi / 2, math.pi), "cos": (0.0, math.pi), "tan": (math.pi / 2, math.pi)}
_TURN_AT_ZERO = {"abs", "cosh", "^", "/"}


class RangeScope(Scope):
    """A scope in which a value may be a Range."""

    def highest(self, expression: Any) -> Any:
        value = self.evaluate(expression)
        return value.high if isinstance(value, Range) else value

    def _apply(self, function: str, arguments: list[Any]) -> Any:
        exact = super()._apply
        if not any(isinstance(each, Range) for each in arguments):
            return exact(function, arguments)
        places = product(*(_extreme_places(function, each) for each in arguments))
        values = [exact(function, list(place)) for place in places]
        return Range(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _extreme_places(function: str, argument: Any) -> list[Any]:
    """Where a function can be least or greatest: at the ends, or where it turns."""
    if not isinstance(argument, Range):
        return [argument]
    turns: list[Any] = [0.0] if function in _TURN_AT_ZERO else []
    if function in _PERIODIC:
        offset, spacing = _PERIODIC[function]
        first = offset + spacing * jnp.ceil((argument.low - offset) / spacing)
        turns = [first, first + spacing]
    return [*argument, *(jnp.clip(turn, *argument) for turn in turns)]
