"""Reading a measurement as an offset plus loadings on the states."""

from collections.abc import Callable

from switchray.spec.expressions import Call, Distribution, Expression, Increment, Name, Number
from switchray.spec.model import Regime

Source = Name | Increment  # what a loading multiplies
# Source -> loading, and None -> offset. None of the expressions depends on a state.
Affine = dict[Source | None, Expression]

# The filter can condition on these; a LogNormal is a Normal in the logarithm of the data.
GAUSSIAN = ("Normal", "LogNormal")


def measurement(regime: Regime, column: str) -> Distribution:
    """A bare expression is observed without error."""
    entry = regime.observations[column]
    return (
        entry if isinstance(entry, Distribution) else Distribution("Normal", (entry, Number(0.0)))
    )


def states_in(regime: Regime, *expressions: Expression | Distribution) -> list[str]:
    """The states that the expressions depend on, in the model's order."""
    nodes = regime.reach(*expressions)
    found = regime.names(*expressions) | {getattr(node, "state", None) for node in nodes}
    return [state for state in regime.states if state in found]


def affine(regime: Regime, expression: Expression) -> Affine | None:
    """None if the expression is not linear in the states."""
    if not states_in(regime, expression):
        return {None: expression}
    match expression:
        case Name(name) if name not in regime.states:
            return affine(regime, regime.let[name])
        case Name() | Increment():
            return {expression: Number(1.0)}
        case Call(function, arguments):
            parts = [part for each in arguments if (part := affine(regime, each)) is not None]
            return _combine(function, parts) if len(parts) == len(arguments) else None
    return None


def _combine(function: str, parts: list[Affine]) -> Affine | None:
    first, last = parts[0], parts[-1]
    match function:
        case "neg":
            return _each(first, lambda term: Call("neg", (term,)))
        case "-":
            return _combine("+", [first, _each(last, lambda term: Call("neg", (term,)))])
        case "+":
            both = {key: Call("+", (first[key], last[key])) for key in first if key in last}
            return first | last | both
        case "*" if list(first) == [None]:
            return _combine("*", [last, first])
        case "*" | "/" if list(last) == [None]:
            return _each(first, lambda term: Call(function, (term, last[None])))
    return None


def _each(form: Affine, change: Callable[[Expression], Expression]) -> Affine:
    return {key: change(term) for key, term in form.items()}
