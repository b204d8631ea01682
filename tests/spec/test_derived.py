"""What `derived` takes, and what it refuses."""

import re

import pytest

from switchray.errors import InputError
from switchray.spec.expressions import Call, FirstTime, Integral, Name, OverSubjects, ValueAt
from tests.spec.test_model_file import DECAY, changed

OWN = "parameters.a: {prior: 'HalfNormal(1)', per: subject}"


def test_each_functional_is_read():
    model = changed(
        DECAY,
        f"{OWN}; derived.p: x(tau); derived.q: 'integral(k * x, 0, r)'; "
        "derived.r: first_time(x < 5); derived.s: sd(a); derived.u: mean(r); derived.v: r - tau",
    )
    kinds = {name: type(entry) for name, entry in model.derived.items()}
    assert list(kinds.values()) == [ValueAt, FirstTime, Integral, OverSubjects, OverSubjects, Call]
    assert list(kinds) == ["p", "r", "q", "s", "u", "v"] and not model.regimes[0].let
    assert model.time_names == {"tau", "r", "u"}


@pytest.mark.parametrize("word", ["mean", "sd", "integral", "first_time", "gamma"])
def test_a_model_may_use_the_words_as_names(word):
    base = DECAY | {"parameters": {k: v for k, v in DECAY["parameters"].items() if k != "sd"}}
    noise = f"observations.y: 'Normal(x, {word})'"
    model = changed(base, f"{noise}; parameters.{word}: 1; derived.d: 2 * {word}")
    assert Name(word) in model.derived["d"].arguments
    model = changed(base, f"{noise}; switching.{word}: [1, tau, 2]; derived.d: {word}(tau)")
    assert model.derived["d"] == ValueAt(Name(word), Name("tau"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("derived.d: x", "uses `x` (a state), but a derived quantity is one number; take it at"),
        ("derived.d: x(t)", "uses `t` (time), but a time or a lag is an expression of parameters"),
        ("derived.d: mean(x)", "uses `x` (a state)"),
        ("derived.d: 'x(1, 2)'", "write it as `x(TIME)`"),
        ("derived.d: integral(x)", "write it as `integral(X, from, to)`"),
        ("derived.d: 'integral(z, 0, 1)'", "unknown name `z`"),
        ("derived.d: 'integral(x, 0, inf)'", "must be finite"),
        ("derived.d: 'integral(increment(x, 1), 0, 5)'", "write a change as `C(10) - C(9)`"),
        ("derived.d: 'intgral(x, 0, 1)'", "did you mean `integral`"),
        ("derived.d: first_time(a > b)", "never changes"),
        ("derived.d: first_time(x == 5)", "changes continuously; write `>=`"),
        ("derived.d: a(1 - b)", "`a` is not a function"),
        ("let.c: 2 * a; derived.d: c(1 - b)", "`c` does not change in time"),
        (f"{OWN}; let.mean: 2 * x; derived.d: mean(a)", "could be the mean over subjects"),
        ("derived.d: x(1); equations.x: -k * d", "equations.x: this needs `d`, which is computed"),
        ("derived: {d: mean(a), e: d}; let.c: e", "let.c: this needs `d`"),
        ("derived.d: first_time(x < 1); switching.k: [a, d, b]", "switching.k: this needs `d`"),
        ("equations.x: '-integral(x, 0, t)'", "stands only under `derived`"),
        ("derived.d: x(d)", "defined by itself"),
        ("likelihood: filtered; derived.d: first_time(x < 1)", "the states are random"),
        ("likelihood: filtered; derived.d: x(x(1))", "the states are random"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        changed(DECAY, changes)
