"""Each construct of the model file gives the closed form, or is refused by name."""

from dataclasses import replace

import numpy as np
import pytest

from switchray.data.dataset import BELOW, Dataset
from switchray.errors import FitError, InputError
from switchray.methods.table import choose_method
from tests.methods.reaction_counts.networks import METHODS, fit, network, rates, series, table

pytestmark = pytest.mark.slow

TIMES = np.arange(21.0)
BIRTHS = np.random.default_rng(0).poisson(np.where(TIMES[1:] <= 10, 20, 80))
COUNTS = np.cumsum([0, *BIRTHS])


def births(propensity, parameters=None, **more):
    return network({"X": 0}, {"0 -> X": propensity}, parameters or {"a": 1, "b": 1}, **more)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("events", {"events": [{"at": 3, "set": {"X": "X / 2"}}]}),
        ("doses", {"doses": {"X": {"cmt": 1}}}),
        ("delayed", {"observations": {"X": "Poisson(delayed(X, 2))"}}),
        (
            "autocorrelation",
            {"observations": {"X": "Normal(X, 1)"}, "autocorrelation": {"X": 0.5}},
        ),
    ],
)
def test_what_exact_counts_rule_out_is_refused_by_name(method, name, more):
    model = births(
        "a", {"a": 1}, likelihood="independent", **{"observations": {"X": "Poisson(X)"}} | more
    )
    with pytest.raises(InputError, match=name):
        choose_method(method, model)


def test_censored_counts_are_refused():
    censored = replace(series(TIMES, X=COUNTS), censoring={"X": BELOW * (TIMES == 1)})
    with pytest.raises(FitError, match="`X` has censored"):
        fit("lla", births("a", {"a": 1}), Dataset("1", (censored,)))


def test_each_group_gets_its_events_over_its_exposure():
    shift = np.where(TIMES < 10, "day", "night").astype(object)
    labelled = replace(series(TIMES, X=COUNTS), labels={"shift": shift})
    model = births("a", {"a": {"start": 1, "per": "shift"}})
    expected = {"a[day]": BIRTHS[:10].mean(), "a[night]": BIRTHS[10:].mean()}
    assert rates(fit("lla", model, Dataset("1", (labelled,)))) == pytest.approx(expected)


def test_the_time_of_a_condition_is_read_from_a_file_like_any_other():
    model = births("where(t < tau, a, b)", {"a": 1, "b": 1, "tau": 3})
    dataset = replace(table(TIMES, X=COUNTS), changepoints={"tau": 10.0})
    expected = {"a": BIRTHS[:10].mean(), "b": BIRTHS[10:].mean(), "tau": 10}
    assert rates(fit("lla", model, dataset, changepoints="times.csv")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("propensity", "more", "exposure"),
    [
        ("where(t > 2.2 and t < 2.3, 11, 1) * a", {}, 20 + 10 * 0.1),
        ("k * a", {"switching": {"k": {"values": [1, 3], "times": [4.3], "over": 2.4}}}, 49),
    ],
)
def test_exposure_follows_pulses_and_ramps_within_an_interval(propensity, more, exposure):
    fitted = fit("lla", births(propensity, {"a": 1}, **more), table(TIMES, X=COUNTS))
    assert rates(fitted)["a"] == pytest.approx(BIRTHS.sum() / exposure)


def test_a_periodic_condition_is_refused():
    with pytest.raises(InputError, match="`mod` of time"):
        choose_method("lla", births("where(mod(t, 2) < 0.5, a, b)"))
