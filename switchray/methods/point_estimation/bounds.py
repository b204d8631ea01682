"""Where each unknown may lie, and where the model says to start."""

from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from switchray.errors import InputError
from switchray.evaluation.scope import CALENDAR, Scope
from switchray.parameters.layout import ParameterLayout
from switchray.spec.calendar import as_array
from switchray.spec.expressions import Distribution, Expression, Number
from switchray.spec.families import FAMILIES
from switchray.spec.model import Model

_REAL = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel")


class Bounds(NamedTuple):
    """Arrays [unknown], on the natural scale."""

    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray  # NaN where the model gives none


def bounds(layout: ParameterLayout) -> Bounds:
    """`min` and `max`, narrowed to the prior's support."""
    scope, subjects = Scope(layout.constants), len(layout.dataset.series)
    entries = {}
    for name, column in layout.columns.items():
        lower, upper, start = _entry(layout.model, name, scope)
        _check_start(layout.model, name, lower, upper, start)
        found = np.array([lower, upper, start])
        entries[name] = np.tile(found[:, None], subjects) if isinstance(column, slice) else found
    return Bounds(*layout.flatten(entries).reshape(3, -1))


def check_starts(model: Model) -> None:
    """Refuse a start value outside its bounds, as far as that can be seen without the data."""
    scope = Scope({CALENDAR: as_array(None)})
    for name in model.estimated:
        _check_start(model, name, *_entry(model, name, scope))


def _entry(model: Model, name: str, scope: Scope) -> tuple[float, float, float]:
    parameter = model.parameters[name]
    low, high = _support(parameter.prior)
    return (
        max(_constant(scope, parameter.lower, -inf), _constant(scope, low, -inf)),
        min(_constant(scope, parameter.upper, inf), _constant(scope, high, inf)),
        nan if parameter.start is None else _constant(scope, parameter.start, nan),
    )


def _check_start(model: Model, name: str, lower: float, upper: float, start: float) -> None:
    if start < lower or start > upper:
        raise InputError(
            f"{model.source}: parameters.{name}: the start, {start:g}, is outside the bounds of "
            f"`{name}`, {lower:g} to {upper:g}; move the start, or widen `min`, `max` or the prior"
        )


def _support(prior: Distribution | None) -> tuple[Expression, Expression]:
    if prior is None or prior.family in _REAL:
        return Number(-inf), Number(inf)
    arguments = dict(zip(FAMILIES[prior.family].arguments, prior.arguments, strict=True))
    if "low" in arguments:
        return arguments["low"], arguments["high"]
    lowest = arguments["scale"] if prior.family == "Pareto" else Number(0.0)
    return lowest, Number(1.0 if prior.family == "Beta" else inf)


def _constant(scope: Scope, expression: Expression, otherwise: float) -> float:
    """A limit that moves with other unknowns, or with the subject, is left to the prior."""
    try:
        values = np.ravel(scope.evaluate(expression))
    except KeyError:
        return otherwise
    return otherwise if isnan(values[0]) or (values != values[0]).any() else float(values[0])
