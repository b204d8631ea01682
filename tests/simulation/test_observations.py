"""Simulated censoring, labels and autocorrelated errors."""

import numpy as np
import pytest

from switchray.data.dataset import ABOVE, BELOW
from switchray.errors import InputError
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset
from tests.small import draws, fitted, model_of

LEVEL = "parameters: {a: 'Normal(0, 3)'}\nobservations: {y: 'Normal(a, 2)'}\n"
BY_ARM = "parameters: {a: {prior: 'Normal()', per: arm}}\nobservations: {y: 'Normal(a, 1e-9)'}"


def simulated(text, **settings):
    return simulate_dataset(model_of(text), SimulationSettings(**settings), 0, 0)


@pytest.mark.parametrize("process", ["model", "gillespie"])
def test_errors_have_the_correlation_of_their_distance_in_time(process):
    model = """
        states: {X: 0}
        reactions: {X -> 0: X}
        observations: {y: 'LogNormal(X, 2)'}
        autocorrelation: {y: 0.6}
    """
    times = (np.arange(3000)[:, None] * 30 + [0, 0.5, 2]).ravel().tolist()
    settings = {"times": times, "process": process} | (
        {"noise": True} if process != "model" else {}
    )
    errors = np.log(simulated(model, **settings).series[0].columns["y"]).reshape(-1, 3) / 2
    exact = 0.6 ** np.abs(np.subtract.outer(times[:3], times[:3]))
    assert np.cov(errors.T) == pytest.approx(exact, abs=0.08)


def test_values_beyond_a_limit_become_that_limit():
    (whole,) = simulated(LEVEL, times="0:99:1", truth={"a": 0}).series
    (cut,) = simulated(LEVEL, times="0:99:1", truth={"a": 0}, censor={"y": ["<-1", ">2"]}).series
    y = whole.columns["y"]
    assert cut.columns["y"].tolist() == y.clip(-1, 2).tolist()
    assert cut.censoring["y"].tolist() == (BELOW * (y < -1) + ABOVE * (y > 2)).tolist()


def test_subjects_take_labels_in_turn_and_each_label_its_truth():
    labels, truth = {"arm": ["placebo", "drug"]}, {"a": 1, "a[drug]": 5}
    dataset = simulated(BY_ARM, times=[0], subjects=3, subject_labels=labels, truth=truth)
    assert [each.columns["y"][0] for each in dataset.series] == pytest.approx([1, 5, 1])
    assert dataset.truth == {"a[drug]": 5, "a[placebo]": 1}


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (BY_ARM, {}, "subject_labels: {arm"),
        (LEVEL, {"censor": {"z": "<1"}}, "not observed"),
        (LEVEL + "autocorrelation: {y: 0.5}", {"censor": {"y": "<1"}}, "cannot be censored"),
    ],
)
def test_data_that_could_not_be_fitted_is_refused(model, settings, message):
    with pytest.raises(InputError, match=message):
        simulated(model, times="0:5:1", **settings)


@pytest.mark.slow
def test_abc_does_not_take_a_limit_for_a_value():
    model = LEVEL.replace("a, 2", "a + t, 0.2")
    dataset = simulated(model, times="0:10:0.5", truth={"a": -1}, censor={"y": "<6"})
    fit = fitted(model_of(model), dataset, "abc", distance="euclidean", particles=200)
    assert draws(fit, "a").mean() == pytest.approx(
        -1, abs=0.25
    )  # the limits as values give about 1.5
