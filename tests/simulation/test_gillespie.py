"""Gillespie paths against the distributions that they must have."""

import numpy as np
import pytest
from scipy import stats

from switchray.errors import FitError
from switchray.spec.load import load_model
from tests.methods.reaction_counts.networks import network, simulated

PATHS = 1024


def ends(model, times, column="X", **settings):
    dataset = simulated(model, times=times, process="gillespie", subjects=PATHS, **settings)
    return np.array([series.columns[column] for series in dataset.series])


def is_poisson(counts, mean):
    spread = np.random.default_rng(0).random(len(counts))
    uniform = stats.poisson.cdf(counts, mean) - spread * stats.poisson.pmf(counts, mean)
    return stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_switching_birth_and_death_is_poisson(shift):
    model = network(
        {"X": 0},
        {"0 -> X": "k", "X -> 0": "X"},
        {"k1": 30, "k2": 5, "tau": shift + 1.3},
        switching={"k": ["k1", "tau", "k2"]},
    )
    counts = ends(model, [shift, shift + 1, shift + 2])
    at_switch = 30 * (1 - np.exp(-1.3))
    assert (counts[:, 0] == 0).all()
    assert is_poisson(counts[:, 1], 30 * (1 - np.exp(-1)))
    assert is_poisson(counts[:, 2], 5 + (at_switch - 5) * np.exp(-0.7))


def test_propensities_that_vary_in_time_are_thinned_exactly():
    reactions = {"0 -> X": "k * (1 + sin(5 * t))", "0 -> Y": "u * t"}
    model = network({"X": 0, "Y": 0}, reactions, {"k": 10}, covariates={"u": "linear"})
    given = {"times": [0, 1, 2], "covariates": {"u": [0, 30, 0]}}
    assert is_poisson(ends(model, **given)[:, 1], 10 * (1 + (1 - np.cos(5)) / 5))
    assert is_poisson(ends(model, column="Y", **given)[:, 2], 30)


def test_ramps_and_conditions_are_thinned_exactly():
    reactions = {"0 -> X": "k", "0 -> Y": "where(mod(t, 0.5) < 0.001 and floor(t) != 1, 5000, 0)"}
    schedule = {"values": ["k1", 40], "times": [0.5], "over": 1, "shape": "smooth"}
    model = network({"X": 0, "Y": 0}, reactions, {"k1": 8}, switching={"k": schedule})
    assert is_poisson(ends(model, [0, 1, 3])[:, 1], 8 + 32 * (0.5**3 - 0.5**4 / 2))
    assert is_poisson(ends(model, [0, 1, 3], column="Y")[:, 2], 20)


def test_events_act_on_the_counts_and_reports_come_late():
    model = load_model(
        {
            "states": {"X": 0, "C": 0},
            "reactions": {"0 -> X + C": "k"},
            "parameters": {"k": {"start": 20}},
            "events": [{"at": {"start": 0.7, "every": 0.7}, "set": {"X": 3}}],
            "observations": {
                "X": "Poisson(X)",
                "late": "Poisson(delayed(increment(C, 1), 0.4))",
                "spread": "Normal(delayed(C, Uniform(0, 1)), 1)",
            },
        }
    )
    given = {"times": [0, 1, 2.1], "process": "gillespie", "subjects": 256}
    series = simulated(model, **given).series
    x, late, spread = (np.array([s.columns[name] for s in series]) for name in model.observed)
    assert is_poisson(x[:, 1] - 3, 20 * 0.3) and (x[:, 2] == 3).all()
    assert is_poisson(late[:, 1], 20 * 0.6)
    assert stats.ttest_1samp(spread[:, 2], 20 * 1.6).pvalue > 1e-3


def test_counts_never_fall_below_zero_and_a_dead_path_has_fewer_rows():
    model = network({"X": 7}, {"2 X -> 0": "k"}, {"k": 1})
    assert simulated(model, every=1, intervals=9).series[0].columns["X"].tolist() == [7, 5, 3, 1]


def test_every_keeps_each_nth_event():
    model = network({"X": 0}, {"0 -> X": "k"}, {"k": 4})
    series = simulated(model, every=3, intervals=1000).series[0]
    np.testing.assert_array_equal(series.columns["X"], 3 * np.arange(1001))
    assert stats.kstest(np.diff(series.times), stats.gamma(3, scale=1 / 4).cdf).pvalue > 1e-3
    with pytest.raises(FitError, match="max_events"):
        simulated(model, times=[0, 1e4], process="gillespie", max_events=5000)


def test_noise_is_added_only_on_request():
    model = load_model(
        {
            "states": {"X": 0},
            "reactions": {"0 -> X": "k"},
            "parameters": {"k": {"start": 4}},
            "observations": {"X": "Normal(X, sqrt(var(X) + 1))", "new": "Poisson(increment(X, 1))"},
        }
    )
    given = {"times": "0:400", "process": "gillespie"}
    exact, noisy = (simulated(model, noise=noise, **given).series[0] for noise in (False, True))
    np.testing.assert_array_equal(exact.columns["new"], np.diff(exact.columns["X"], prepend=np.nan))
    residuals = (noisy.columns["X"] - exact.columns["X"]) / np.sqrt(4 * exact.times + 1)
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


def test_undefined_propensity_is_named():
    model = network({"X": 2}, {"X -> 0": "k * X", "0 -> X": "1e-9 / X"}, {"k": 5})
    with pytest.raises(FitError, match="infinite or undefined"):
        simulated(model, times=[0, 100], process="gillespie")
