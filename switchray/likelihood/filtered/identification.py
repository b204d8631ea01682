"""Whether any data could tell the parameters of the transitions apart."""

from typing import Any

import numpy as np

from switchray.evaluation.scope import Scope
from switchray.likelihood.filtered.logits import Logits, without_logits
from switchray.spec.expressions import Number
from switchray.spec.model import Model
from switchray.spec.text.place import Place

_SETTINGS = 64  # of the covariates and of time, drawn at random
_STEP = 1e-5
_NO_EFFECT = 1e-8
_NEVER_FLAT = {"+", "-", "*", "/", "neg", "log", "logit"}


def check_identified(model: Model) -> None:
    """Raise InputError if some parameters of the logits can change without any effect."""
    logits = Logits(model)
    names = logits.own_parameters(initial=True)
    if not names:
        return
    regimes = Place(model.source) / "regimes"
    if len({without_logits(regime) for regime in model.regimes}) == 1 < len(model.regimes):
        raise regimes.error(
            "the regimes are all alike, so their transitions cannot be identified; give each its "
            "own dynamics, noise or observations"
        )
    if not (culprits := _without_effect(logits, names)):
        return
    listed = ", ".join(f"`{name}`" for name in culprits)
    for regime in model.regimes:
        if logits.names(regime, *regime.transitions.values()) & set(culprits):
            complete = len(regime.transitions) == len(model.regimes)
            raise (regimes / regime.name / "transitions").error(_advice(listed, complete))
    last = [each for each in model.regimes if logits.names(each, each.initial) & set(culprits)][-1]
    complete = all(each.initial != Number(0.0) for each in model.regimes)
    raise (regimes / last.name / "initial").error(_advice(listed, complete))


def _advice(listed: str, complete: bool) -> str:
    if complete:
        return (
            f"{listed} cannot be identified, since only differences between logits matter; "
            "leave one of these logits out, which makes it 0"
        )
    return (
        f"{listed} cannot be identified, since they can change together without changing any "
        "probability; fix one of them at a number"
    )


def _without_effect(logits: Logits, names: list[str]) -> list[str]:
    """The parameters along a direction in which no log-odds change, whatever the covariates."""
    model, rng = logits.model, np.random.default_rng(0)
    values: dict[Any, Any] = {name: rng.uniform(0.2, 0.8) for name in model.parameters}
    values |= {name: rng.uniform(0.05, 2, _SETTINGS) for name in ("t", *model.covariates)}
    segments = range(1 + max((len(each.times) for each in model.switching.values()), default=0))

    def odds(name: str, shift: float) -> np.ndarray:
        moved = {**values, name: values[name] + shift}
        parts = [part for each in segments for part in logits.leaving(moved, each).values()]
        return np.concatenate(
            [np.broadcast_to(p, _SETTINGS) for p in parts + logits.starting(moved)]
        )

    try:
        for name, parameter in model.parameters.items():
            if parameter.value is not None:
                values[name] = Scope({}).evaluate(parameter.value)
        slopes = np.array([odds(name, _STEP) - odds(name, -_STEP) for name in names]).T / _STEP
    except KeyError:  # a date, an open schedule or `first`; the fit's curvature will tell
        return []
    # Where a logit is flat or undefined in the range tried, nothing can be concluded.
    functions = {
        getattr(node, "function", "+")
        for regime in model.regimes
        for node in regime.reach(regime.initial, *regime.transitions.values())
    }
    if not np.isfinite(slopes).all() or not functions <= _NEVER_FLAT:
        return []
    lengths = np.linalg.norm(slopes, axis=0)
    scaled = slopes / np.where(lengths > _NO_EFFECT, lengths, np.inf)
    sizes, directions = np.linalg.svd(scaled, full_matrices=False)[1:]
    share = np.linalg.norm(directions[sizes < _NO_EFFECT], axis=0)
    return [name for name, part in zip(names, share, strict=True) if part > 1e-3]
