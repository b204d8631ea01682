"""Interval arithmetic: bounds on an expression while some of its names vary within bounds."""

import math
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp

from switchray.evaluation.scope import Scope


class Range(NamedTuple):
    """Bounds on a value."""

    low: Any
    high: Any


# Function -> (one place where it turns or has a pole, the distance to the next).
_PERIODIC = {"sin": (math.pi / 2, math.pi), "cos": (0.0, math.pi), "tan": (math.pi / 2, math.pi)}
# Function -> the one place where it turns, has a pole, or changes from true to false.
_TURNS = dict.fromkeys(("abs", "cosh", "^", "/", "dnorm", "where", "and", "or", "not"), 0.0)
_TURNS["gamma"] = 1.4616321449683623


class RangeScope(Scope):
    """A scope in which a value may be a Range."""

    def highest(self, expression: Any) -> Any:
        """An upper bound on the expression."""
        value = self.evaluate(expression)
        return value.high if isinstance(value, Range) else value

    def _apply(self, function: str, arguments: list[Any]) -> Any:
        exact = super()._apply
        if not any(isinstance(each, Range) for each in arguments):
            return exact(function, arguments)
        if function in ("==", "!="):  # whose ends do not show what happens between them
            difference = self._apply("-", arguments)
            return (
                self._apply("not", [difference])
                if function == "=="
                else self._apply("or", [difference, 0.0])
            )
        places = product(*(_extreme_places(function, each) for each in arguments))
        values = [exact(function, list(place)) for place in places]
        return Range(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _extreme_places(function: str, argument: Any) -> list[Any]:
    """Where a function can be least or greatest: at the ends, or where it turns."""
    if not isinstance(argument, Range):
        return [argument]
    turns: list[Any] = [_TURNS[function]] if function in _TURNS else []
    if function in _PERIODIC:
        offset, spacing = _PERIODIC[function]
        first = offset + spacing * jnp.ceil((argument.low - offset) / spacing)
        turns = [first, first + spacing]
    return [*argument, *(jnp.clip(turn, *argument) for turn in turns)]
