"""The tree that an expression is parsed into."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

# Function -> number of arguments; None stands for two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "abs"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("sigmoid", "logit", "softplus"), 1),
    "min": None,
    "max": None,
}


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Date:
    """A quoted date. Its value depends on the dataset's origin."""

    days_since_1970: float


@dataclass(frozen=True)
class Name:
    """A state, parameter, schedule, covariate, `let` name, or `t`."""

    name: str


@dataclass(frozen=True)
class Call:
    """One of FUNCTIONS, a binary operator (`+ - * / ^`), or `neg`."""

    function: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class First:
    """`first(column)`: the first observed value of a series."""

    column: str


@dataclass(frozen=True)
class Variance:
    """`var(X)`: a state's variance under the linear noise approximation."""

    state: str


@dataclass(frozen=True)
class Increment:
    """`increment(X, period)`: a state's change over the last `period` units of time."""

    state: str
    period: float


Expression = Number | Date | Name | Call | First | Variance | Increment


@dataclass(frozen=True)
class Distribution:
    """A NumPyro family with all its arguments, in NumPyro's order, defaults filled in."""

    family: str
    arguments: tuple[Expression, ...]


def nodes(expression: Expression | Distribution) -> Iterator[Expression]:
    """Every node of a tree. Names defined by `let` are not followed."""
    if not isinstance(expression, Distribution):
        yield expression
    if isinstance(expression, Call | Distribution):
        for argument in expression.arguments:
            yield from nodes(argument)


def names_in(*entries: Expression | Distribution | None) -> list[str]:
    """In the order of their first appearance. Names defined by `let` are not followed."""
    found = (node for entry in entries if entry is not None for node in nodes(entry))
    return list(dict.fromkeys(node.name for node in found if isinstance(node, Name)))
