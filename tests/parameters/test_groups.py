"""Parameters with a value for each label of a column."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import switchray
from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.likelihood.problem import Problem
from switchray.parameters.groups import bind_groups
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.prior_transform import PriorTransform
from switchray.spec.load import load_model
from tests.small import fitted

TRIAL = pd.DataFrame(
    {
        "subject": np.repeat(["ann", "bo", "cy"], 4),
        "time": np.tile([0.0, 1, 2.5, 4], 3),
        "arm": np.repeat(["placebo", "drug", "placebo"], 4),
        "batch": ["b10", "b2", "b2", "b10"] * 3,
        "y": [9.1, 8.0, 7.7, 5.2, 10.4, 8.8, 4.1, 2.2, 9.9, 9.4, 6.0, 6.3],
    }
)


def by(column, prior="Normal(0, 1)"):
    return {"prior": prior, "per": column}


def bound(parameters, mean, frame=TRIAL, **more):
    model = load_model({"parameters": parameters, "observations": {"y": f"Normal({mean})"}, **more})
    return bind_groups(model, read_datasets(frame, model)[0])


@pytest.mark.slow
def test_labels_of_subjects_and_of_rows_select_their_parameters():
    model = {
        "states": {"X": 10},
        "equations": {"X": "-k * X"},
        "switching": {"k": [0.1, "onset", "effect"]},
        "parameters": {"effect": by("arm"), "onset": by("arm"), "bias": by("batch")},
        "observations": {"y": "Normal(X + bias, 0.5)"},
    }
    values = {"effect[drug]": 0.6, "effect[placebo]": 0.15, "bias[b2]": 0.3, "bias[b10]": -0.2}
    values |= {"onset[drug]": 0.8, "onset[placebo]": 3.0}
    effect, onset, bias = (
        TRIAL[entry["per"]].map(lambda label, name=name: values[f"{name}[{label}]"])
        for name, entry in model["parameters"].items()
    )
    after = (TRIAL.time - onset).clip(0)
    mean = 10 * np.exp(-0.1 * (TRIAL.time - after) - effect * after) + bias
    found = switchray.log_likelihood(model, TRIAL, substeps=64)(values)
    assert found == pytest.approx(stats.norm.logpdf(TRIAL.y, mean, 0.5).sum(), abs=1e-6)


@pytest.mark.slow
def test_weekdays_need_no_column_and_have_the_conjugate_posterior():
    dates = pd.date_range("2021-03-03", periods=24)
    frame = pd.DataFrame(
        {"date": dates, "y": np.random.default_rng(0).normal(dates.day_of_week, 1)}
    )
    model, dataset = bound({"day": by("weekday", "Normal(0, 3)")}, "day", frame)
    estimates = fitted(model, dataset, "map").estimates
    days = frame.groupby(dates.day_name().str[:3], sort=False).y
    assert [each.name for each in estimates[:2]] == ["day[Mon]", "day[Tue]"]
    precision = days.count() + 1 / 9
    for each in estimates:
        assert each.estimate == pytest.approx((days.sum() / precision)[each.name[4:7]], abs=1e-4)
        assert each.sd == pytest.approx(precision[each.name[4:7]] ** -0.5, rel=1e-3)


def test_labels_are_in_natural_order_whatever_the_order_of_rows():
    for frame in (TRIAL, TRIAL.sort_values("batch")):
        assert bound({"a": by("batch")}, "a", frame)[0].estimated == ("a[b2]", "a[b10]")


def test_a_prior_may_use_the_parameter_of_its_own_group():
    parameters = {
        "typical": by("arm"),
        "spread": by("arm", "LogNormal(typical, 1)"),
        "own": by("subject", "Normal(typical, spread)"),
    }
    prior = PriorTransform(ParameterLayout(*bound(parameters, "own")))
    typical, spread, own = np.array([0.3, -1.0]), np.array([0.5, 2.0]), np.array([1.0, 0.2, -2.0])
    arms = [1, 0, 1]  # drug comes before placebo
    exact = (
        stats.norm.logpdf(typical).sum() + stats.lognorm(1, 0, np.e**typical).logpdf(spread).sum()
    )
    exact += stats.norm.logpdf(own, typical[arms], spread[arms]).sum()
    assert prior.log_prior(np.concatenate([typical, spread, own])) == pytest.approx(exact)


def test_a_derived_quantity_is_reported_for_each_label():
    model, _ = bound({"a": by("arm"), "b": "Normal()"}, "a + b", derived={"total": "a + b"})
    assert list(model.derived) == ["total[drug]", "total[placebo]"]


def test_a_label_that_changes_cannot_set_a_schedule():
    with pytest.raises(InputError, match=r"a schedule cannot use .*`per: batch`"):
        bound({"a": by("batch")}, "m", switching={"m": [0, 2, "a"]})


def test_further_rows_must_have_labels_that_the_fit_knows():
    model, _ = bound({"a": by("arm")}, "a")
    _, others = bound({"a": by("arm")}, "a", TRIAL.replace("drug", "drugs"))
    with pytest.raises(InputError, match="no label `drugs` of `arm`; did you mean `drug`"):
        Problem(model, others)
