"""Forecasts that go on from the filtered state, against Kalman's and Hamilton's recursions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.forecasting.made import band, draws, fit, predict, table

pytestmark = pytest.mark.slow

Z = stats.norm.ppf([0.025, 0.5, 0.975])[:, None]


def test_a_linear_model_goes_on_from_the_kalman_filter():
    model = """
    likelihood: filtered
    states: {x: "Normal(0, 1)"}
    equations: {x: k * (level - x)}
    process_noise: {x: 0.5}
    parameters: {k: 0.2, level: 0}
    observations: {y: "Normal(x, 0.7)"}
    """
    y = [1.0, 2.5, 3.0, 4.0]
    fits = fit(model, time=range(4), y=y)

    def moved(mean, variance, span):
        kept = np.exp(-0.2 * span)
        return mean * kept, variance * kept**2 + 1.25 * (1 - kept**2)

    mean, variance = 0.0, 1.0
    for row, value in enumerate(y):
        mean, variance = moved(mean, variance, 1.0 * (row > 0))
        gain = variance / (variance + 0.49)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    ahead = np.array([0, 0.5, 1, 7])
    mean, variance = moved(mean, variance, ahead)

    new = pd.DataFrame({"time": [4, 10], "y": [9.0, 0.0]})  # which must not steer the forecast
    found = predict(fits, 3 + ahead, data=new, draws=10_000)
    assert_allclose(band(found, "state", "x"), mean + Z * variance**0.5, atol=0.1)
    sd = np.sqrt(variance + 0.49)
    assert_allclose(band(found, "observation", "y")[:, 1:], (mean + Z * sd)[:, 1:], atol=0.12)
    covariance = np.cov(draws(found, "state", "x").T)[1, 2]
    assert covariance == pytest.approx(variance[1] * np.exp(-0.1), rel=0.06)
    score = stats.norm(mean[2:], sd[2:]).logpdf(new["y"]).mean()
    assert table(found, "scores")["log_score"].item() == pytest.approx(score, rel=1e-3)

    changed = predict(fits, 3 + ahead, {"level": 5})
    shift = 5 * (1 - np.exp(-0.2 * ahead))
    assert_allclose(band(changed, "difference", "x"), np.tile(shift, (3, 1)), atol=1e-3)


def test_regimes_switch_once_for_each_usual_gap_however_fine_the_times():
    model = """
    likelihood: filtered
    regimes:
      low: {observations: {y: "Normal(0, 0.1)"}, transitions: {low: logit(0.9)}}
      high: {observations: {y: "Normal(5, 0.1)"}, transitions: {high: logit(0.7)}}
    """
    fits = fit(model, time=[0, 2, 4], y=[0, 0, 5])
    times = np.append(np.arange(1.0, 8.1, 0.5), 20)
    found = predict(fits, times, draws=10_000)
    high = found["regime"].high.mean(["chain", "draw"]).squeeze()
    chances = 0.25 + 0.75 * 0.6 ** np.array([0, 1, 2, 8])
    assert_allclose(high.sel(time=[4, 6, 8, 20]), chances, atol=0.02)
    assert high.sel(time=2) == 0
    assert "5 row(s) are left out" in found.attrs["notes"]


def test_event_counts_go_on_from_the_last_row():
    model = """
    states: {N: first(n)}
    reactions: {N -> 0: k * N}
    parameters: {k: {start: 0.1, min: 0}}
    likelihood: filtered
    observations: {n: N}
    """
    rng, n = np.random.default_rng(0), [5000]
    for _ in range(20):
        n.append(rng.binomial(n[-1], np.exp(-0.02)))
    fits = fit(model, "em-poisson", time=range(21), n=n)
    k, error = fits.estimates.k.values[0, :2]
    paths = draws(predict(fits, [30, 1000]), "observation", "n")
    alive = np.exp(-10 * k)
    sd = np.sqrt(n[-1] * alive * (1 - alive) + (10 * n[-1] * alive * error) ** 2)
    assert paths[:, 0].mean() == pytest.approx(n[-1] * alive, abs=0.1 * sd)
    assert paths[:, 0].std() == pytest.approx(sd, rel=0.06)
    assert 0 <= paths[:, 1].min() <= np.median(paths[:, 1]) < 0.01
