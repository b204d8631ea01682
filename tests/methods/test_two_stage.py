from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from switchray.data.known_values import with_changepoints
from switchray.data.read import read_datasets
from switchray.errors import FitError, InputError
from switchray.methods.result import Doubt
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

pytestmark = pytest.mark.slow

TIMES = np.arange(40.0)


def level_model(**parameters):
    written = {"a": "Normal(0, 10)", "b": "Normal(0, 10)", "tau": "Uniform(0, 5)"} | parameters
    return load_model(
        {
            "switching": {"level": ["a", "tau", "b"]},
            "parameters": written,
            "derived": {"later": "tau + 7"},
            "observations": {"y": "Normal(level, 1)"},
        }
    )


def step(at, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(TIMES))
    return pd.DataFrame({"t": TIMES, "y": 8.0 * (at <= TIMES) + noise})


def fitted(model, data, **options):
    dataset = read_datasets(data, model)[0] if isinstance(data, pd.DataFrame) else data
    method = choose_method({"name": "two-stage", **options}, model)
    fit = method.fit(model, dataset, np.random.default_rng(0))
    return fit, {each.label: each for each in fit.estimates}


def test_the_rest_is_fitted_given_a_time_outside_its_prior():
    frame = step(25)
    fit, found = fitted(level_model(), frame, chains=2)
    assert [each.doubt for each in fit.diagnostics] == [Doubt.APPROXIMATION]
    assert "taken as exact" in fit.message
    assert [found[name].extra.get("interval") for name in ("a", "tau")] == ["conditional", None]
    assert list(found) == ["a", "b", "tau", "later"]
    assert [found["tau"].estimate, found["later"].estimate] == pytest.approx([24, 31])
    assert np.isnan(found["tau"].sd) and "log_evidence" not in fit.metrics
    assert fit.groups["posterior"]["tau"].values == pytest.approx(np.full((2, 500), 24))
    for name, y in (("a", frame.y[:25]), ("b", frame.y[25:])):
        precision = len(y) + 1 / 100
        assert found[name].estimate == pytest.approx(y.sum() / precision, abs=0.05)
        assert found[name].sd == pytest.approx(precision**-0.5, rel=0.15)


def test_each_subject_is_fitted_with_its_own_time_which_counts_in_aic():
    model = level_model(a={"start": 1}, tau={"prior": "Uniform(0, 40)", "per": "subject"})
    frame = pd.concat([step(10).assign(subject="x"), step(30, seed=1).assign(subject="y")])
    fit, found = fitted(model, frame)
    assert [found["tau[x]"].estimate, found["tau[y]"].estimate] == pytest.approx([9, 29])
    assert found["later[y]"].estimate == pytest.approx(36)
    before = frame.t < frame.subject.map({"x": 10, "y": 30})
    assert found["a"].estimate == pytest.approx(frame.y[before].mean(), abs=1e-4)
    assert fit.metrics["aic"] == pytest.approx(-2 * fit.metrics["log_likelihood"] + 2 * 4)


def test_a_time_that_is_the_only_unknown():
    frame = step(25)
    fit, found = fitted(level_model(a=0, b=8), frame)
    squares = ((frame.y - 8 * (frame.t >= 25)) ** 2).sum()
    assert fit.metrics["log_likelihood"] == pytest.approx(-squares / 2 - 20 * np.log(2 * np.pi))
    assert fit.metrics["bic"] == pytest.approx(-2 * fit.metrics["log_likelihood"] + np.log(40))
    assert found["later"].estimate == pytest.approx(31)


def test_given_times_replace_the_detector():
    model = level_model()
    [dataset] = read_datasets(step(25), model)
    given = replace(dataset, changepoints={"tau": 10.5})
    assert fitted(model, given, changepoints="a.csv", inner="mle")[1]["tau"].estimate == 10.5
    with pytest.raises(FitError, match=r"a\.csv has no time `tau`"):
        fitted(model, dataset, changepoints="a.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detectr": "bayesian"}, "did you mean `detector`"),
        ({"detector": "mcp"}, "least-squares"),
        ({"drawz": 10}, "did you mean `draws`"),
        ({"inner": "two-stage"}, "method.inner"),
        ({"column": "y"}, "detect:"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        choose_method({"name": "two-stage", **options}, level_model())


def test_the_time_from_mcp_costs_about_250_in_log_likelihood(reference_data):
    model, folder = load_model("lotka_volterra"), reference_data / "lotka_volterra"
    dataset = read_datasets(folder / "observations.csv", model)[14]
    [dataset] = with_changepoints([dataset], folder / "detectors.csv", "mcp", model)
    fit, _ = fitted(model, dataset, changepoints="detectors.csv", predictions="none")
    assert -4535.564 - fit.metrics["log_likelihood"] == pytest.approx(4787.9 - 4530.1, abs=5)


def test_the_time_of_a_condition_is_detected_like_that_of_a_schedule():
    parameters = {name: {"start": 1} for name in ("a", "b", "tau")}
    observations = {"y": "Normal(where(t >= tau, b, a), 1)"}
    frame = step(25)
    fit, found = fitted(load_model({"parameters": parameters, "observations": observations}), frame)
    assert found["tau"].estimate == pytest.approx(24) and "taken as exact" in fit.message
    assert found["b"].estimate == pytest.approx(frame.y[25:].mean(), abs=1e-4)


def test_each_group_has_its_time_detected_from_its_own_subjects():
    model = level_model(a={"start": 1}, tau={"prior": "Uniform(0, 40)", "per": "arm"})
    arms = [("p", "early", 10), ("q", "late", 30), ("r", "early", 10)]
    frame = pd.concat(step(at, at).assign(subject=who, arm=arm) for who, arm, at in arms)
    _, found = fitted(model, frame)
    assert [found[f"tau[{arm}]"].estimate for arm in ("early", "late")] == pytest.approx([9, 29])
    assert found["b"].estimate == pytest.approx(frame.y[frame.y > 4].mean(), abs=1e-4)
