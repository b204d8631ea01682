"""Simulated datasets against closed forms."""

from datetime import datetime

import numpy as np
import pytest
from scipy import stats

from switchray.errors import FitError, InputError
from switchray.likelihood.problem import Problem
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.design import check_simulation
from switchray.studies.simulation import simulate_dataset

DECAY = {
    "states": {"x": 100},
    "equations": {"x": "-k * x"},
    "switching": {"k": ["k1", "tau", "k2"]},
    "parameters": {
        "k1": "LogNormal(0, 0.3)",
        "k2": {"start": 3},
        "tau": "Uniform(0, 3)",
        "noise": 0.01,
    },
    "derived": {"ratio": "k2 / k1"},
    "observations": {"y": "LogNormal(log(x), noise)"},
}
LEVELS = {
    "switching": {"level": ["a", "t1", "b", "t2", "a"]},
    "parameters": {
        "a": "Normal(0, 1)",
        "b": {"prior": "Normal(a, 1)", "per": "subject"},
        "t1": "Uniform(0, 1)",
        "t2": "Uniform(0, 1)",
    },
    "observations": {"y": "Normal(level, 1)"},
}


def simulate(model, count=None, seed=1, **settings):
    model, settings = load_model(model), SimulationSettings(**settings)
    datasets = [simulate_dataset(model, settings, seed, index) for index in range(count or 1)]
    return datasets if count else datasets[0]


def truths(datasets, name):
    return np.array([dataset.truth[name] for dataset in datasets])


def is_drawn_from(values, distribution):
    return stats.kstest(np.ravel(values), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("k2", [3, 40])
def test_sparse_rows_are_solved_accurately(k2):
    dataset = simulate(DECAY, times="0:4:1", truth={"noise": 0, "k2": k2, "tau": 3.7})
    truth, times = dataset.truth, dataset.series[0].times
    exact = 100 * np.exp(-truth["k1"] * np.minimum(times, 3.7) - k2 * np.maximum(times - 3.7, 0))
    np.testing.assert_allclose(dataset.series[0].columns["y"], exact, rtol=2e-6)
    assert truth["ratio"] == pytest.approx(k2 / truth["k1"])


def test_noise_is_what_the_likelihood_assumes():
    model = load_model(DECAY)
    residuals = []
    for dataset in simulate(model, 40, times="0:3:0.1"):
        truth, series = dataset.truth, dataset.series[0]
        before = np.minimum(series.times, truth["tau"])
        mean = np.log(100) - truth["k1"] * before - truth["k2"] * (series.times - before)
        residuals.append((np.log(series.columns["y"]) - mean) / truth["noise"])
    assert is_drawn_from(residuals, stats.norm)
    assert truth["k2"] == 3  # its `start`


def test_a_dataset_depends_only_on_seed_and_index():
    first, again = simulate(DECAY, 3, times="0:3:1"), simulate(DECAY, 3, times="0:3:1", datasets=9)
    np.testing.assert_array_equal(first[2].series[0].columns["y"], again[2].series[0].columns["y"])
    assert [dataset.label for dataset in first] == ["1", "2", "3"]
    assert first[0].truth == simulate(DECAY, times="0:2:0.5").truth
    assert first[1].truth != simulate(DECAY, seed=2, times="0:3:1").truth != first[0].truth


def test_truths_follow_the_restricted_prior():
    datasets = simulate(LEVELS, 400, times=[0], subjects=["p", "q"])
    assert is_drawn_from(truths(datasets, "t1"), stats.beta(1, 2))
    assert is_drawn_from(truths(datasets, "t2"), stats.beta(2, 1))
    spread = [truths(datasets, f"b[{subject}]") - truths(datasets, "a") for subject in "pq"]
    assert is_drawn_from(spread, stats.norm) and abs(np.corrcoef(spread)[0, 1]) < 0.17


def test_given_truths_feed_the_other_priors_and_the_order():
    truth = {"t1": "t2 - 0.25", "t2": "Uniform(5, 6)", "a": 50, "b[q]": -1}
    datasets = simulate(LEVELS, 100, times=[0], subjects=["p", "q"], truth=truth)
    np.testing.assert_allclose(truths(datasets, "t2") - truths(datasets, "t1"), 0.25)
    assert is_drawn_from(truths(datasets, "t2"), stats.uniform(5, 1))
    assert is_drawn_from(truths(datasets, "b[p]"), stats.norm(50))
    assert (truths(datasets, "b[q]") == -1).all()
    late = simulate(LEVELS, 100, times=[0], subjects=["p", "q"], truth={"t1": 0.9})
    assert is_drawn_from(truths(late, "t2"), stats.uniform(0.9, 0.1))


@pytest.mark.slow
def test_open_counts_are_equally_likely():
    level = {"changes": [0, 2], "values": "Normal(0, 1)", "times": "Uniform(0, 10)", "min_gap": 6}
    model = {"switching": {"level": level}, "observations": {"y": "Normal(level, 1)"}}
    datasets = simulate(model, 300, times=[0])
    two = [dataset for dataset in datasets if dataset.truth["level_changes"] == 2]
    assert stats.binomtest(len(two), 300).pvalue > 1e-3
    assert (truths(two, "level_time_2") - truths(two, "level_time_1") >= 6).all()
    given = simulate(model, times=[0], truth={"level_changes": 2, "level_time_1": 1}).truth
    assert given["level_time_1"] == 1 and given["level_time_2"] >= 7


def test_dates_covariates_first_and_increments():
    model = {
        "states": {"x": "first(total)"},
        "equations": {"x": "k * u"},
        "covariates": ["u"],
        "switching": {"k": [1, "tau", 2]},
        "parameters": {"tau": 'Uniform("2020-03-02", "2020-03-09")'},
        "observations": {"total": "Normal(x, 1e-9)", "daily": "Normal(increment(x, 1), 1e-9)"},
    }
    dataset = simulate(
        model,
        times={"start": "2020-03-01", "stop": "2020-03-04"},
        covariates={"u": "1 + t"},
        first={"total": "Uniform(10, 20)"},
        truth={"tau": '"2020-03-03"'},
        subjects=2,
    )
    assert dataset.origin == datetime(2020, 3, 1) and dataset.truth == {"tau": 2}
    starts = [series.columns["total"][0] for series in dataset.series]
    assert starts[0] != starts[1]
    for series, start in zip(dataset.series, starts, strict=True):
        np.testing.assert_allclose(series.columns["total"] - start, [0, 1, 3, 9], atol=1e-7)
        np.testing.assert_allclose(series.columns["daily"], [np.nan, 1, 2, 6], atol=1e-7)


@pytest.mark.slow
def test_filtered_model_gives_a_path_that_its_likelihood_accepts():
    model = load_model("gene_expression_filtered")
    dataset = simulate(model, times="0:50:0.5", truth={"k1": 30, "k2": 30})
    counts = Problem(model, dataset).dataset.series[0].columns["P"]
    assert counts[0] == 5 and counts[10:].mean() == pytest.approx(30, abs=4)


def test_draws_without_a_likelihood_are_made_again():
    model = {"parameters": {"m": "Normal(0, 1)"}, "observations": {"n": "Poisson(m)"}}
    assert is_drawn_from(truths(simulate(model, 100, times=[0, 1]), "m"), stats.halfnorm)
    with pytest.raises(FitError, match=r"undefined at the true values .*m = -1"):
        simulate(model, times=[0, 1], truth={"m": -1})


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (DECAY, {"truth": {"tua": 1}}, "truth.tua: .*did you mean `tau`"),
        (DECAY, {"truth": {"ratio": 1}}, "follows from the parameters"),
        (DECAY, {"truth": {"k1": "k2", "k2": "k1"}}, "depend on each other"),
        (DECAY, {"truth": {"k1": "Normal(0, -1)"}}, "truth.k1: .*positive"),
        (DECAY, {"truth": {"tau": '"2020-03-01"'}}, "`times` are numbers"),
        (DECAY, {"process": "gillespie"}, "needs `reactions`"),
        (DECAY, {"covariates": {"u": 1}}, "does not need"),
        (DECAY | {"start": 1}, {}, "before the `start`"),
        (LEVELS, {"truth": {"t1": "b"}}, "differs between subjects"),
        (LEVELS, {"truth": {"t1": 0.7, "t2": 0.2}}, "in order"),
        ("regional_epidemic", {}, r"`first: \{deceduti: 100\}`"),
        ("predator_prey_regimes", {}, "covariates: .*`cond`"),
        ("predator_prey_regimes", {"covariates": {"cond": [0, 1]}}, "2 values for 4 times"),
    ],
)
def test_bad_settings_are_found_before_any_draw(model, settings, message):
    with pytest.raises(InputError, match=message):
        check_simulation(load_model(model), SimulationSettings(times="0:3", **settings))


@pytest.mark.slow
def test_a_ramp_is_simulated_and_its_paths_have_truths():
    model = {
        "switching": {"level": {"values": [0, 4], "times": ["tau"], "over": "length"}},
        "parameters": {"tau": "Uniform(1, 3)", "length": "Uniform(2, 5)"},
        "derived": {"total": "integral(level, 0, 10)", "halfway": "level(tau + length / 2)"},
        "observations": {"y": "Normal(level, 1e-9)"},
    }
    dataset = simulate(model, times="0:10:1", truth={"length": "2 * tau"})
    tau, (series,) = dataset.truth["tau"], dataset.series
    ramp = np.interp(series.times, [tau, 3 * tau], [0, 4])
    assert series.columns["y"] == pytest.approx(ramp, abs=1e-7)
    assert [dataset.truth["total"], dataset.truth["halfway"]] == pytest.approx(
        [4 * (10 - 2 * tau), 2]
    )
