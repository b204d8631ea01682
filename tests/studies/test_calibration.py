"""The test of calibration, tried on samplers whose faults are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from switchray.data.dataset import Dataset, Series
from switchray.methods.result import Estimate, Variable
from switchray.spec.load import load_model
from switchray.studies.calibration.quantities import Stored, ranked
from switchray.studies.calibration.ranks import rank_truth
from switchray.studies.calibration.table import calibration_table, conclusion
from switchray.studies.calibration.uniformity import GRID, band, ecdf_counts, p_value

NOISE = 0.5
MODEL = load_model(
    {
        "parameters": {"mu": "Normal(0, 1)", "noise": NOISE},
        "derived": {"sign": "mu / abs(mu)", "fixed": "2 * noise"},
        "observations": {"y": "Normal(mu, noise)"},
    }
)


def exact(y, rng, draws):
    return rng.normal(y / (1 + NOISE**2), NOISE / np.sqrt(1 + NOISE**2), draws)


def distorted(scale=1.0, shift=0.0):
    def sampler(y, rng, draws):
        centre = y / (1 + NOISE**2)
        return centre + shift + scale * (exact(y, rng, draws) - centre)

    return sampler


def study(sampler, draws=100, datasets=300, statuses=()):
    rng, rows = np.random.default_rng(0), []
    for index in range(datasets):
        truth = rng.normal()
        y = rng.normal(truth, NOISE)
        mu = sampler(y, rng, draws)[None]
        groups = {
            "posterior": {"mu": Variable(("chain", "draw"), mu)},
            "sample_stats": {"log_likelihood": Variable(("chain", "draw"), -((mu - y) ** 2))},
        }
        data = Dataset("1", (Series(np.zeros(1), {"y": np.array([y])}),), truth={"mu": truth})
        metrics = {"truth_log_likelihood": -((truth - y) ** 2)}
        fit = Stored(data, [Estimate("mu", 0.0, ess=draws)], metrics, groups, {})
        rows += ranked(MODEL, fit, index)
    table = calibration_table(pd.DataFrame(rows), ["ok"] * datasets + list(statuses))
    return table.set_index("parameter", drop=False)


@pytest.mark.parametrize("draws", [99, 100])
def test_an_exact_sampler_passes_with_a_discrete_and_a_fixed_quantity(draws):
    table = study(exact, draws)
    assert dict(table["verdict"]) == dict.fromkeys(["mu", "sign", "fixed", "log_likelihood"], "ok")
    assert table[["p_value", "coverage"]].notna().all(axis=None)
    assert table.loc["mu", "coverage"] == pytest.approx(0.95, abs=0.04)
    assert table.loc["mu", "contraction"] == pytest.approx(1 / (1 + NOISE**2), abs=0.04)
    assert table.loc["fixed", "contraction"] == 0
    assert conclusion(table) == "passes on 300 datasets, at the 1% level."


def test_only_the_log_likelihood_exposes_a_sampler_that_returns_the_prior():
    table = study(lambda y, rng, draws: rng.normal(size=draws))
    assert table.loc["mu", "verdict"] == "ok"
    assert table.loc["log_likelihood", "verdict"].startswith("draws fit the data worse")
    assert conclusion(table).startswith("fails")


@pytest.mark.parametrize(
    ("sampler", "verdict"),
    [
        (distorted(scale=0.7), "too narrow"),
        (distorted(scale=1.6), "too wide"),
        (distorted(shift=0.2), "biased high"),
        (distorted(shift=-0.2), "biased low"),
        (distorted(shift=2.0), "biased high"),
    ],
)
def test_the_verdict_says_what_is_off(sampler, verdict):
    assert study(sampler).loc["mu", "verdict"] == verdict


def test_a_handful_of_datasets_cannot_pass():
    assert conclusion(study(exact, datasets=5)) == "is inconclusive. Simulate more datasets."


def test_failed_and_unreliable_fits_are_counted():
    table = study(exact, datasets=50, statuses=["failed"] * 10 + ["unreliable"])
    assert set(table["verdict"]) == {"inconclusive: 10 of 61 fits failed"}
    assert "ranked too: 1." in conclusion(table)
    nothing = calibration_table(pd.DataFrame(), ["failed"] * 3)
    assert conclusion(nothing) == "is inconclusive. Failed fits, which have no ranks: 3."


@pytest.mark.parametrize(("count", "level"), [(20, 0.05), (300, 0.01), (300, 0.002)])
def test_uniform_ranks_leave_the_band_at_the_stated_rate(count, level):
    repeats = 40_000
    shares = np.full(len(GRID) + 1, 1 / (len(GRID) + 1))
    counts = np.random.default_rng(0).multinomial(count, shares, repeats).cumsum(axis=1)[:, :-1]
    low, high = band(count, level)
    left = ((counts < low) | (counts > high)).any(axis=1).sum()
    assert stats.binomtest(int(left), repeats, level).pvalue > 0.001


def test_the_p_value_agrees_with_the_band():
    samples = np.random.default_rng(0).beta(1.0, 1.3, (60, 80))
    low, high = band(80, 0.05)
    inside = [((low <= ecdf_counts(s)) & (ecdf_counts(s) <= high)).all() for s in samples]
    assert inside == [p_value(sample) > 0.05 for sample in samples]
    assert 10 < sum(inside) < 50


def test_correlated_draws_are_thinned_until_ranks_are_uniform():
    rng = np.random.default_rng(0)
    chains = np.repeat(rng.normal(size=(2000, 12)), 50, axis=1)
    fractions = [rank_truth(rng.normal(), draws, 12, rng).fraction for draws in chains]
    assert stats.kstest(fractions, "uniform").pvalue > 0.01
