"""The value of an expression that needs no data and no estimate."""

import math
import operator
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta

from switchray.spec.expressions import FUNCTIONS, Call, Date, Expression, Name, Number, nodes

_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": math.pow, "neg": operator.neg, "abs": abs, "min": min, "max": max},
    "sigmoid": lambda x: math.exp(-_FUNCTIONS["softplus"](-x)),
    "logit": lambda p: math.log(p) - math.log1p(-p),
    "softplus": lambda x: max(x, 0) + math.log1p(math.exp(-abs(x))),
}


def _apply(function: str, arguments: list[float]) -> float:
    """NaN where the result is undefined or too large."""
    try:
        return _FUNCTIONS[function](*arguments)
    except (ArithmeticError, ValueError):
        return math.nan


def constant(expression: Expression, origin: float | None = None) -> float | None:
    """`origin` is the day, counted from 1970, that dates are measured from."""
    match expression:
        case Number(value):
            return value
        case Date(days) if origin is not None:
            return days - origin
        case Call(function, arguments):
            values = [constant(argument, origin) for argument in arguments]
            known = [value for value in values if value is not None]
            return _apply(function, known) if len(known) == len(values) else None
    return None


def has_date(expression: Expression) -> bool:
    return any(isinstance(node, Date) for node in nodes(expression))


def days_since_1970(moment: datetime | None) -> float:
    if moment is None:
        return math.nan
    return (moment.replace(tzinfo=None) - datetime(1970, 1, 1)) / timedelta(days=1)


def substituted(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    match expression:
        case Name(name):
            return values.get(name, expression)
        case Call(function, arguments):
            return Call(function, tuple(substituted(each, values) for each in arguments))
    return expression
