"""Evaluating expressions, elementwise, in NumPy or in JAX."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import cache, cached_property, reduce
from importlib import import_module
from typing import Any, Literal

import numpy as np

from switchray.spec.calendar import positions
from switchray.spec.expressions import (
    FUNCTIONS,
    Call,
    Date,
    Expression,
    Name,
    Number,
    branches,
    whole_part,
)

Backend = Literal["numpy", "jax"]

# The key of the dataset's calendar as in `spec.calendar.as_array`, among a scope's values.
CALENDAR = "<calendar>"


class Scope:
    """Values by name, and `let` names computed from them when first needed.

    The values of `first()`, `var()` and `increment()` are keyed by their nodes. So is that of a
    condition that a solver holds fixed.
    """

    def __init__(
        self,
        values: Mapping[Any, Any],
        let: Mapping[str, Expression] | None = None,
        backend: Backend = "numpy",
    ) -> None:
        self.values = values
        self.let = let or {}
        self.backend: Backend = backend
        self._computed: dict[Expression, Any] = {}

    def with_values(self, more: Mapping[Any, Any]) -> Scope:
        """A new scope, in which `more` adds to the values or replaces them."""
        return Scope({**self.values, **more}, self.let, self.backend)

    def evaluate(self, expression: Expression) -> Any:
        """The expression's value. KeyError if it needs a name that the scope lacks."""
        if expression not in self._computed:
            self._computed[expression] = self._compute(expression)
        return self._computed[expression]

    def _compute(self, expression: Expression) -> Any:
        match expression:
            case Number(value):
                return value
            case Date(days) if expression not in self.values:
                return _elapsed(days, self.values[CALENDAR])
            case Name(name):
                return self.values[name] if name in self.values else self.evaluate(self.let[name])
            case Call("mod", (dividend, divisor)):
                whole = Call("*", (divisor, whole_part(dividend, divisor)))
                return self.evaluate(Call("-", (dividend, whole)))
            case Call() if (choice := branches(expression)) and choice[0] in self.values:
                return self._with_held_slope(expression, choice)
            case Call("where", (_, *options)) if self._computes(options) and self._unheld:
                # A step ends just past a condition's turn, where the branch that is held, such as
                # sqrt(x) under x > 0, may be undefined.
                held = self._apply("where", [self.evaluate(each) for each in expression.arguments])
                is_defined = self._apply("==", [held, held])
                return self._apply("where", [is_defined, held, self._unheld.evaluate(expression)])
            case Call(function, arguments) if expression not in self.values:
                return self._apply(function, [self.evaluate(each) for each in arguments])
            case _:
                return self.values[expression]

    def _computes(self, expressions: list[Expression]) -> bool:
        """Whether any is more than a number or a given value."""
        return any(
            isinstance(each, Call) or (isinstance(each, Name) and each.name in self.let)
            for each in expressions
        )

    @cached_property
    def _unheld(self) -> Scope | None:
        """The scope without the conditions that a solver holds fixed; None if it holds none."""
        if self.backend != "jax" or not any(isinstance(key, Call) for key in self.values):
            return None
        values = {key: value for key, value in self.values.items() if not isinstance(key, Call)}
        return Scope(values, self.let, self.backend)

    def _with_held_slope(self, kink: Call, choice: tuple[Expression, ...]) -> Any:
        """`abs`, `min` or `max`, with the derivative of the branch that a solver holds fixed.

        That branch's own value may pass the kink by rounding, and so make max(x, 0)^1.5 undefined.
        """
        from jax import lax

        held = self._apply("where", [self.evaluate(each) for each in choice])
        value = self._apply(kink.function, [self.evaluate(each) for each in kink.arguments])
        return lax.stop_gradient(value) + (held - lax.stop_gradient(held))

    def _apply(self, function: str, arguments: list[Any]) -> Any:
        # Constants stay Python numbers, so that a whole exponent is seen as one.
        constant = all(isinstance(each, int | float) for each in arguments)
        if constant:
            arguments = [np.float64(each) for each in arguments]
        with np.errstate(all="ignore"):
            value = _functions("numpy" if constant else self.backend)[function](*arguments)
        return float(value) if constant else value


def _elapsed(days: float, calendar: Any) -> Any:
    """Computed as the data's times are, so that a change at a row's time of day falls on it."""
    counts_months, origin, unit = calendar
    milliseconds, months = positions(days)
    elapsed = counts_months * months + (1 - counts_months) * milliseconds - origin
    if isinstance(elapsed, float):
        return float(elapsed / unit)
    from jax import lax

    # XLA would multiply by the reciprocal of a constant, which rounds differently.
    return elapsed / lax.optimization_barrier(0 * elapsed + unit)


def _scipy_special(backend: Backend) -> Any:
    return import_module("jax.scipy.special" if backend == "jax" else "scipy.special")


@cache
def _functions(backend: Backend) -> dict[str, Callable[..., Any]]:
    xp: Any = np
    special: Any = np
    if backend == "jax":
        import jax.numpy as xp

        from switchray.backend import special_functions as special

    def power(base: Any, exponent: Any) -> Any:
        if backend == "jax" and isinstance(exponent, int | float):
            if exponent == 0.5:
                return special.sqrt(base)
            if float(exponent).is_integer() and abs(exponent) <= 64:
                return base ** int(exponent)
        return special.power(base, exponent)

    def sigmoid(x: Any) -> Any:
        small = xp.exp(xp.where(x > 0, -x, x))
        return xp.where(x > 0, 1.0, small) / (1 + small)

    def softplus(x: Any) -> Any:
        return xp.where(x > 0, x, 0.0) + special.log1p(xp.exp(xp.where(x > 0, -x, x)))

    def as_number(test: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *sides: xp.where(test(*sides), 1.0, 0.0)

    tests: dict[str, Callable[..., Any]] = {
        **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
        **{"==": operator.eq, "!=": operator.ne},
        **{"and": xp.logical_and, "or": xp.logical_or, "not": xp.logical_not},
    }
    return {
        **{name: as_number(test) for name, test in tests.items()},
        **{name: getattr(xp, name) for name in FUNCTIONS if hasattr(xp, name)},
        **{name: getattr(special, name) for name in FUNCTIONS if hasattr(special, name)},
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "^": power,
        "neg": operator.neg,
        "min": lambda *values: reduce(xp.minimum, values),
        "max": lambda *values: reduce(xp.maximum, values),
        "sigmoid": sigmoid,
        "logit": lambda p: special.log(p) - special.log1p(-p),
        "softplus": softplus,
        "where": lambda condition, a, b: xp.where(condition != 0, a, b),
        "pnorm": lambda x: _scipy_special(backend).ndtr(x),
        "dnorm": lambda x: xp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi),
        "gamma": lambda x: _scipy_special(backend).gamma(x),
    }
