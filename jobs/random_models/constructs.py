"""The constructs of the language, each as a small model of a mean `m` with a closed form.

The closed forms are in plain units, with rows from time 0 to about 10. In the model file `unit` is
the unit of amounts and `hour` that of time. `HOUR` stands for it where a number is needed.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy import clip, exp, where

Kind = Literal["amount", "time", "duration", "rate", "number"]

# Each parameter's kind and true value. Those that are not estimated are fixed at it.
PARAMETERS: dict[str, tuple[Kind, float]] = {
    "a": ("amount", 12.0),
    "b": ("amount", 21.0),
    "tau": ("time", 4.3),
    "later": ("time", 7.6),
    "d": ("duration", 1.7),
    "k": ("rate", 0.15),
    "s": ("number", 0.25),  # of the observations
    "memory": ("duration", 1.2),  # of their autocorrelation
}
DOSE_TIME, DOSE = 2.05, 15.0


class Construct(NamedTuple):
    """A model without its observations."""

    keys: str  # in YAML
    names: tuple[str, ...]  # of the parameters that may be estimated
    mean: Callable[..., Any]  # of the times, the covariate `u` and the parameters


def _relaxed(t: Any, a: Any, b: Any, k: Any, **_: Any) -> Any:
    return a * exp(-k * t) - b * np.expm1(-k * t)  # exact at time 0, however small `a` is


def _added(t: Any, a: Any, k: Any, amount: Any, time: Any) -> Any:
    """Decay from `a`, with an amount added at a time."""
    return a * exp(-k * t) + where((time >= 0) & (t >= time), amount * exp(-k * (t - time)), 0)


def _by_label(u: Any, a: Any, b: Any, **_: Any) -> Any:
    return where(u < 0.5, a, b)


_DECAY = "states: {X: a}\nequations: {X: -k * X}\n"
CONSTRUCTS = {
    "level": Construct("let: {m: a}", ("a",), lambda t, a, **_: a + 0 * t),
    "step": Construct(
        "switching: {m: [a, tau, b]}",
        ("a", "b", "tau"),
        lambda t, a, b, tau, **_: where(t >= tau, b, a),
    ),
    "two changes": Construct(
        "switching: {m: {values: [a, b, a], times: [tau, later], min_gap: HOUR}}",
        ("tau", "later", "b"),
        lambda t, a, b, tau, later, **_: where((t >= tau) & (t < later), b, a),
    ),
    "equations": Construct(
        "states: {m: a}\nequations: {m: -rate * m}\nswitching: {rate: [-k, tau, k]}",
        ("a", "k", "tau"),
        lambda t, a, k, tau, **_: a * exp(k * (2 * clip(tau, 0, t) - t)),
    ),
    "reactions": Construct(
        "states: {m: a}\nreactions: {0 -> m: k * b, m -> 0: k * m}", ("a", "b", "k"), _relaxed
    ),
    "updates": Construct(
        "states: {m: a}\nupdates: {m: m + k * hour * (b - m)}\nstep: HOUR",
        ("a", "b", "k"),
        lambda t, a, b, k, **_: b + (a - b) * (1 - k) ** t,
    ),
    "covariate": Construct(
        "covariates: [u]\nlet: {m: a + b * u}", ("a", "b"), lambda u, a, b, **_: a + b * u
    ),
    "increment": Construct(
        "states: {C: 0}\nequations: {C: flow / hour}\nswitching: {flow: [a, tau, b]}\n"
        "let: {m: 'increment(C, HOUR)'}",
        ("a", "b", "tau"),
        lambda t, a, b, tau, **_: a + (b - a) * clip(t - tau, 0, 1),
    ),
    "ramp": Construct(
        "switching: {m: {values: [a, b], times: [tau], over: d}}",
        ("b", "tau", "d"),
        lambda t, a, b, tau, d, **_: a + (b - a) * clip((t - tau) / d, 0, 1),
    ),
    "event": Construct(
        _DECAY + "events: [{at: tau, set: {X: X + b}}]\nlet: {m: X}",
        ("b", "k", "tau"),
        lambda t, a, b, k, tau, **_: _added(t, a, k, b, tau),
    ),
    "when": Construct(
        _DECAY + "events: [{when: X < a / 2, set: {X: X / 2}}]\nlet: {m: X}",
        ("a", "k"),
        lambda t, a, k, **_: a * exp(-k * t) * where(k * t > np.log(2), 0.5, 1),
    ),
    "where": Construct(
        "states: {m: a}\nequations: {m: 'where(t >= tau and t < tau + d, b / hour, 0)'}",
        ("b", "tau", "d"),
        lambda t, a, b, tau, d, **_: a + b * (clip(tau + d, 0, t) - clip(tau, 0, t)),
    ),
    "doses": Construct(
        _DECAY + "doses: {X: {lag: d}}\nlet: {m: X}",
        ("a", "k", "d"),
        lambda t, a, k, d, **_: _added(t, a, k, DOSE, DOSE_TIME + d),
    ),
    "equilibrate": Construct(
        "states: {m: 0}\nequations: {m: k * (b - m)}\nequilibrate: {b: a}", ("a", "b"), _relaxed
    ),
    "delayed": Construct(
        _DECAY + "let: {m: 'delayed(X, d)'}",
        ("a", "k", "d"),
        lambda t, a, k, d, **_: a * exp(-k * np.maximum(t - d, 0)),
    ),
    # In the next two, `a` and `b` are one parameter's values where `u` is below and above 0.5.
    "per subject": Construct("let: {m: a}", ("a", "b"), _by_label),
    "per column": Construct("let: {m: a}", ("a", "b"), _by_label),
    # Here `a` is LogNormal(log(b), 0.5).
    "hierarchy": Construct("let: {m: a}", ("a", "b"), lambda t, a, **_: a + 0 * t),
    # The next three have likelihoods of their own. Their means only make the data.
    "regimes": Construct(
        "regimes: {low: {let: {m: a}, initial: 1, transitions: {low: 2}}, "
        "high: {let: {m: b}, transitions: {high: 1}}}",
        ("a", "b"),
        lambda t, a, b, **_: where(np.sin(t) < 0, b, a),
    ),
    "random walk": Construct(
        "likelihood: filtered\nstates: {m: a}\nequations: {m: 0}\n"
        "process_noise: {m: k * 20 * unit^2}",
        ("a", "k"),
        lambda t, a, **_: a + 3 * np.sin(t / 2),
    ),
    "open count": Construct("{}", ("a",), lambda t, a, tau, **_: where(t >= tau, 1.5 * a, a)),
}
