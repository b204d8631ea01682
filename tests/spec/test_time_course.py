"""Reading ramps, conditions, events, doses and delays."""

import numpy as np
import pytest

from switchray.errors import InputError
from switchray.evaluation.scope import Scope
from tests.small import model_of

DECAY = "states: {x: 5}\nequations: {x: -x}\n"
OBSERVED = "observations: {y: 'Normal(x, 1)'}\n"


def value_of(expression, more="", **values):
    regime = model_of(f"{more}\nobservations: {{y: 'Normal({expression}, 1)'}}").regimes[0]
    return Scope(values, regime.let).evaluate(regime.observations["y"].arguments[0])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("where(t > 1 and not t >= 3 or t == 0, 7, -1)", [7, -1, 7, -1]),
        ("where(0 < t <= 2, 1, 0)", [0, 1, 1, 0]),
        ("mod(t - 2, 3) + 10 * floor(t / 2) + 100 * ceil(t / 2)", [1, 102, 110, 211]),
        ("where(t != 1, 1 / (t - 1), 0)", [-1, 0, 1, 0.5]),
    ],
)
def test_conditions(expression, expected):
    assert value_of(expression, t=np.arange(4.0)).tolist() == expected


@pytest.mark.parametrize("word", ["where", "delayed", "and", "or", "not", "weekday", "mod", "over"])
def test_a_model_may_still_use_a_new_word_as_a_name(word):
    assert value_of(f"2 * {word} + 1", f"let: {{{word}: 3 + t}}", t=1.0) == 9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("events: [{set: {x: 0}}]", "events.0: give either `at`"),
        ("events: [{at: 1, set: {z: 0}}]", "events.0.set.z: `z` is not a state"),
        ("events: [{at: x, set: {x: 0}}]", "events.0.at: .*expression of parameters"),
        ("events: [{at: {start: 0, every: 0}, set: {x: 0}}]", "at.every: .*make it positive"),
        ("events: [{at: {start: 5, every: 1, until: 2}, set: {x: 0}}]", "never fires"),
        ("doses: {x: {lag: -1}}", "doses.x.lag: .*0 or more"),
        ("doses: {x: {fraction: x}}", "doses.x.fraction: "),
        ("equilibrate: {x: 0}", "equilibrate.x: .*under `states`"),
        ("switching: {k: {values: [1, 2], times: [3], over: [1, 2]}}", "switching.k.over: "),
        ("switching: {k: {values: [1, 2], times: [3], over: 1, shape: round}}", "shape"),
        ("process_noise: {x: 'delayed(x, 1)'}", "belong in `observations`"),
    ],
)
def test_mistakes_name_their_place(keys, message):
    with pytest.raises(InputError, match=message):
        model_of(DECAY + OBSERVED + keys)


@pytest.mark.parametrize(
    ("lag", "message"),
    [("-1", "negative"), ("Normal(3, 1)", "never negative"), ("t", "expression of parameters")],
)
def test_a_lag_is_constant_and_never_negative(lag, message):
    with pytest.raises(InputError, match=message):
        model_of(DECAY + f"observations: {{y: 'Normal(delayed(x, {lag}), 1)'}}")
