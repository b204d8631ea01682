import numpy as np
import pytest

from switchray.data.dataset import Dataset
from switchray.errors import InputError
from switchray.likelihood.filtered.checks import check_filtered
from switchray.spec.load import load_model
from tests.likelihood.filtered.oracles import censored, series

BASE = {
    "states": {"x": "Normal(0, 1)"},
    "equations": {"x": "-a * x"},
    "process_noise": {"x": 1},
    "parameters": {"a": {"start": 1}},
    "likelihood": "filtered",
    "observations": {"y": "Normal(x, 1)"},
}


def model(starts=(), **changes):
    parameters = BASE["parameters"] | {name: {"start": v} for name, v in dict(starts).items()}
    return load_model({**BASE, "parameters": parameters, **changes})


def regimes(first, second=None, **shared):
    other = {"equations": {"x": "-2 * a * x"}, **(second or {})}
    return {"regimes": {"on": first, "off": other}, **shared}


def observed(entry):
    return {"observations": {"y": entry}}


CORRELATED = {
    "observations": dict.fromkeys("yzw", "Normal(x, 1)"),
    "correlations": {"observations": {"y, z": "r", "y, w": "r", "z, w": "r"}},
}


@pytest.mark.parametrize(
    ("changes", "starts", "message"),
    [
        (observed("x^2"), {}, "observations.y: .*without error to be linear in the states"),
        (observed("g") | {"let": {"g": "x * x"}}, {}, "observations.y: .*linear"),
        (
            CORRELATED | {"observations": dict.fromkeys("yzw", "Normal(exp(x), 1)")},
            {"r": 0},
            "observations.y: .*a correlated column",
        ),
        (
            observed("Poisson(" + " * ".join(f"increment(x, {n})" for n in range(1, 6)) + ")"),
            {},
            "observations.y: .*5 separate combinations",
        ),
        (observed("Normal(x, sqrt(var(x)))"), {}, "observations.y: .*twice"),
        (regimes({}, observed("exp(x)")), {}, "regimes.off.observations.y: .*linear"),
        (regimes({}, observed("Poisson(3)")), {}, "regimes.off.observations.y: .*same distrib"),
        ({"process_noise": {"x": "q"}}, {"q": -1}, "process_noise.x: .*positive definite.*`q`"),
        (observed("Normal(x, sqrt(r))"), {"r": -1}, "observations.y: .*positive definite.*`r`"),
        (CORRELATED, {"r": -0.7}, "correlations.observations: .*`y`, `z`, `w` is not positive"),
        (CORRELATED, {"r": 1.5}, "correlations.observations: .*`y`, `z` is not positive"),
        (observed("x") | {"states": {"x": 1}, "process_noise": {}}, {}, "y: .*nothing random"),
        (
            regimes({"transitions": {"on": "p", "off": "q"}}),
            {"p": 1, "q": 0},
            "regimes.on.transitions: `p`, `q` cannot be identified.*leave one",
        ),
        (
            regimes({}, {"transitions": {"on": "p + 2 * q"}}),
            {"p": 1, "q": 0},
            "regimes.off.transitions: `p`, `q` cannot be identified.*fix one",
        ),
        (
            regimes({"initial": "p"}, {"initial": "q"}),
            {"p": 1, "q": 0},
            "regimes.off.initial: `p`, `q` cannot be identified",
        ),
        ({"regimes": {"on": {"transitions": {"on": "p"}}, "off": {}}}, {"p": 1}, "all alike"),
        ({"regimes": {"on": {"transitions": {"on": "p"}}}}, {"p": 1}, "regimes.on.transitions"),
    ],
)
def test_bad_models_are_told_where(changes, starts, message):
    with pytest.raises(InputError, match=message):
        check_filtered(model(starts, **changes))


@pytest.mark.parametrize(
    ("changes", "starts"),
    [
        (observed("Normal(-(g - 3 * x) / a + sin(t), 1)") | {"let": {"g": "exp(a) * x"}}, {}),
        (CORRELATED, {"r": 0.9}),
        (regimes({"transitions": {"on": "p", "off": "q * u"}}, covariates=["u"]), {"p": 1, "q": 0}),
        (regimes({"transitions": {"on": "p", "off": 0}}, {"transitions": {"off": "p"}}), {"p": 1}),
        (regimes({"transitions": {"on": "p + q * max(t - 50, 0)"}}), {"p": 1, "q": 0}),
        (
            regimes({"transitions": {"on": "s"}}, switching={"s": ["p", 5, "q"]}),
            {"p": 1, "q": 0},
        ),
    ],
)
def test_good_models_pass(changes, starts):
    assert check_filtered(model(starts, **changes)) is None


@pytest.mark.parametrize(("initial", "said"), [(5, "from 5"), ("a", "from an estimate")])
def test_a_known_start_must_agree_with_an_exact_first_row(initial, said):
    data = Dataset("cell", (series([0, 1], y=[7, 3]),))
    with pytest.raises(InputError, match=rf"states.x: .*begins at 7 .*`cell`.*{said}.*first\(y\)"):
        check_filtered(model(states={"x": initial}, **observed("x")), data)
    check_filtered(model(states={"x": "first(y)"}, **observed("x")), data)
    check_filtered(model(states={"x": initial}, start=-1, **observed("x")), data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (CORRELATED, "observations.y: .*censored values in a correlated column"),
        (observed("Poisson(exp(x))"), "observations.y: .*censored .* not Poisson"),
    ],
)
def test_censored_values_that_the_filter_cannot_score(changes, message):
    dataset = Dataset("1", (censored([0, 1], np.array([0.0, 3.0]), 1),))
    with pytest.raises(InputError, match=message):
        check_filtered(model({"r": 0} if changes is CORRELATED else {}, **changes), dataset)


def test_autocorrelation_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"autocorrelation\.y: .*as a state"):
        model(autocorrelation={"y": 0.5})
