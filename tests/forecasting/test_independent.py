"""Forecasts, scenarios and scores under the independent likelihood, against closed forms."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchray
from switchray.errors import InputError
from tests.forecasting.made import band, draws, fit, predict, table

pytestmark = pytest.mark.slow

T = np.arange(30.0)
Z = stats.norm.ppf([0.025, 0.5, 0.975])[:, None]


@pytest.fixture(scope="module")
def line():
    """With a known sd, the estimates' distribution is exactly normal."""
    u = np.cos(T)
    y = 1 + 0.3 * T + 2 * u + np.random.default_rng(0).normal(0, 0.5, 30)
    model = """
    covariates: [u]
    parameters: {a: {start: 0}, b: {start: 0}, c: {start: 0}, s: 0.5, wide: 2 * s}
    observations: {y: "Normal(a + b * t + c * u, wide / 2)"}
    """
    design = np.column_stack([1 + 0 * T, T, u])
    covariance = 0.25 * np.linalg.inv(design.T @ design)

    def exact(t, u):
        rows = np.column_stack([1 + 0 * t, t, u])
        mean = rows @ np.linalg.lstsq(design, y)[0]
        return mean, np.sqrt(np.sum(rows @ covariance * rows, axis=1))

    return fit(model, reading={"time": "day"}, day=T, u=u, y=y), exact, y


def test_a_point_estimate_forecasts_with_its_covariance(line):
    fits, exact, _ = line
    found = predict(fits, "40:60:10", draws=20_000)
    mean, sd = exact(np.array([40.0, 50, 60]), np.full(3, np.cos(29)))
    assert_allclose((band(found, "mean", "y") - mean) / sd, Z + 0 * sd, atol=0.07)
    whole = np.hypot(sd, 0.5)
    assert_allclose((band(found, "observation", "y") - mean) / whole, Z + 0 * sd, atol=0.07)
    assert found["observation"].y.dims == ("chain", "draw", "dataset", "time")
    assert "no further change" in found.attrs["notes"]
    assert "keeps its last `u`" in found.attrs["notes"]


def test_new_values_are_scored_apart_from_fitted_ones(line):
    fits, exact, y = line
    t, u, new = np.array([35.0, 40]), np.array([3.0, -1]), np.array([17.0, 14])
    data = pd.DataFrame({"day": [*T, *t], "u": [*np.cos(T), *u], "y": [*y, *new]})
    mean, sd = exact(t, u)
    sd, z = np.hypot(sd, 0.5), (new - mean) / np.hypot(sd, 0.5)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    for times in (None, [37.5]):
        scores = table(predict(fits, times, data=data, draws=20_000), "scores").set_index("data")
        assert scores["values"].to_dict() == {"new": 2, "fitted": 30}
        expected = stats.norm(mean, sd).logpdf(new).mean(), crps.mean(), (abs(z) < 1.96).mean()
        found = scores.loc["new", ["log_score", "crps", "coverage"]].to_numpy(float)
        assert_allclose(found, expected, rtol=0.04)


def test_a_fixed_parameter_is_set_with_those_that_are_written_by_it(line):
    found = predict(line[0], [5], {"s": "10 * s"})
    noise = draws(found, "observation", "y") - draws(found, "mean", "y")
    assert noise.std() == pytest.approx(5, rel=0.05)
    assert "changes nothing" not in found.attrs["notes"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"set": {"aa": 1}}, "`aa` is not a parameter"),
        ({"set": {"a": "b + q"}}, "`q` is not a parameter"),
        ({"set": {"u": 1}}, "as `data`"),
        ({"set": {"a": date(2020, 1, 1)}}, "needs data with dates"),
        ({"times": "2020-01-01:2020-02-01"}, "are numbers"),
        ({"times": "9:3:1"}, "comes before"),
        ({"times": [-5]}, "before a series starts"),
        ({"dataset": "2"}, "no dataset `2`"),
        ({"data": pd.DataFrame({"day": [40]})}, "no column `u`"),
        ({"data": pd.DataFrame({"day": [40], "u": [0], "dataset": ["x"]})}, "no dataset `x`"),
    ],
)
def test_bad_requests_are_refused_by_name(line, arguments, words):
    with pytest.raises(InputError, match=words):
        predict(line[0], **arguments)


def test_a_scenario_matches_its_closed_form_in_every_draw():
    def exact(k1, tau, k2, t):
        return 10 * np.exp(-k1 * np.minimum(t, tau) - k2 * np.maximum(t - tau, 0))

    model = """
    states: {x: 10}
    equations: {x: -k * x}
    switching: {k: [k1, tau, k2]}
    parameters:
      k1: LogNormal(-3, 1)
      k2: LogNormal(-2, 1)
      tau: Uniform("2020-03-05", "2020-03-25")
    observations: {y: "LogNormal(log(x), 0.1)"}
    """
    y = exact(0.03, 14, 0.2, T) * np.exp(np.random.default_rng(1).normal(0, 0.1, 30))
    fits = fit(model, "smc", date=pd.date_range("2020-03-01", periods=30), y=y)
    found = predict(fits, "2020-03-11:2020-04-20:10", {"tau": "tau - 7", "k2": "k2 + k1"})
    t = np.arange(10.0, 51, 10)
    k1, tau, k2 = (fits.posterior[name].values.reshape(-1, 1) for name in ("k1", "tau", "k2"))
    changed, fitted = exact(k1, tau - 7, k2 + k1, t), exact(k1, tau, k2, t)
    assert_allclose(draws(found, "state", "x"), changed, rtol=1e-3)
    assert_allclose(draws(found, "difference", "x"), changed - fitted, rtol=1e-3)
    assert_allclose(draws(found, "mean", "y"), changed * np.exp(0.005), rtol=1e-3)
    assert table(found)["date"].iloc[-1] == pd.Timestamp("2020-04-20")
    assert len(switchray.plot.forecast(found).axes) == 3


def test_an_open_count_averages_over_the_counts():
    model = """
    switching:
      m: {changes: [0, 1], values: "Normal(0, 1)", times: "Uniform(9.2, 9.8)"}
    observations: {y: "Normal(m, 1)"}
    """
    y = np.repeat([-0.4, 0.4], 10)
    fits = fit(model, "smc", time=T[:20], y=y)

    def evidence(y):
        return stats.multivariate_normal(0 * y, 1 + np.eye(len(y))).pdf(y)

    chance = 1 / (1 + evidence(y) / evidence(y[:10]) / evidence(y[10:]))
    found = predict(fits, [25], {"m_2": "m_2 + 1"})
    assert 0.3 < chance < 0.8
    assert draws(found, "difference", "m").mean() == pytest.approx(chance, abs=0.04)
    assert draws(found, "mean_as_fitted", "y").mean() == pytest.approx(chance * 4 / 11, abs=0.04)
    assert "have fewer changes" in found.attrs["notes"]

    del fits["all_counts"]  # as in format 1
    assert "kept only the draws of the most probable" in predict(fits, [25]).attrs["notes"]


def test_new_subjects_come_from_the_population_and_labels_are_kept():
    model = """
    parameters:
      centre: Normal(0, 5)
      own: {prior: "Normal(centre, 2)", per: subject}
      effect: {prior: "Normal(0, 5)", per: arm}
    observations: {y: "Normal(own + effect, 0.2)"}
    """
    arm = np.tile(["off", "on"], 6)
    y = np.repeat([1.0, 2, 3], 4) + 4 * (arm == "on")
    fits = fit(model, "map", time=[*range(4)] * 3, subject=np.repeat([*"abc"], 4), arm=arm, y=y)
    new = pd.DataFrame({"time": [9, 0], "subject": ["b", "z"], "arm": ["off", "on"]})
    found = predict(fits, data=new, set={"effect": "effect + 1", "own[b]": "own[a]"})
    assert band(found, "mean", "y", subject="b")[1] == pytest.approx(2, abs=0.02)
    values = found["parameters"].isel(chain=0, dataset=0)
    spread = (values.own.sel(subject="z") - values.centre).std()
    assert spread == pytest.approx(2, rel=0.06)
    mean = found["mean"].y.sel(subject="z").squeeze()
    assert_allclose(mean, values.own.sel(subject="z") + values["effect[on]"])


def test_correlated_errors_go_on_from_the_last_one():
    model = """
    parameters: {a: 1}
    observations: {y: "Normal(a, 2)"}
    autocorrelation: {y: 0.8}
    """
    fits = fit(model, time=T[:4], y=["0", "1", "5", ""])
    new = pd.DataFrame({"time": [4.0, 6], "y": ["3", ">4"]})
    found = predict(fits, data=new, draws=20_000)
    carried = 0.8 ** np.array([2, 4])
    mean, sd = 1 + 4 * carried, 2 * np.sqrt(1 - carried**2)
    assert_allclose(band(found, "observation", "y"), mean + Z * sd, atol=0.12)
    covariance = np.cov(draws(found, "observation", "y").T)[0, 1]
    assert covariance == pytest.approx(0.64 * sd[0] ** 2, rel=0.06)
    score = (stats.norm(mean[0], sd[0]).logpdf(3) + stats.norm(mean[1], sd[1]).logsf(4)) / 2
    assert table(found, "scores")["log_score"].item() == pytest.approx(score)


def test_a_python_vector_field_is_asked_for_again():
    model = {
        "states": {"x": 1},
        "vector_field": lambda t, states, values: {"x": -values["k"] * states["x"]},
        "parameters": {"k": 0.1},
        "observations": {"y": "Normal(x, 1)"},
    }
    fits = switchray.fit(model, pd.DataFrame({"time": [0, 1], "y": [1, 1]}), "mle")
    with pytest.raises(InputError, match="`model=`"):
        predict(fits, [10])
    assert_allclose(band(predict(fits, [10], model=model), "state", "x"), np.exp(-1), rtol=1e-3)


def test_future_doses_act_after_the_fitted_ones():
    model = """
    states: {A: 0}
    equations: {A: -k * A}
    doses: {A: {cmt: 1}}
    parameters: {k: 0.1}
    observations: {DV: "Normal(A, 1)"}
    """
    fits = fit(model, ID=1, TIME=[0, 6, 12], AMT=[100, 0, 0], EVID=[1, 0, 0], DV=[".", "55", "<40"])
    new = pd.DataFrame({"ID": 1, "TIME": [24, 24, 25], "AMT": [0, 50, 0], "EVID": [0, 1, 0]})
    found = predict(fits, data=new)
    trough = 100 * np.exp(-2.4)
    assert_allclose(band(found, "state", "A")[1], [trough, (trough + 50) * np.exp(-0.1)], rtol=1e-4)
    assert found["censoring"].DV.values.ravel().tolist() == [0, -1]
