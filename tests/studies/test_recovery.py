import numpy as np
import pandas as pd
import pytest

from switchray.methods.result import Estimate, Fit
from switchray.spec.simulation import SimulationSettings
from switchray.studies.recovery import fit_metrics, recovery_metrics
from switchray.studies.simulation import simulate_dataset
from tests.methods.reaction_counts.networks import network


def test_metrics_equal_their_definitions():
    summary = pd.DataFrame(
        {
            "parameter": "k",
            "truth": [1.0, 2.0, 3.0, np.nan],
            "estimate": [2.0, 1.0, 6.0, 100.0],
            "lower": [0.0, 0.0, 4.0, 0.0],
            "upper": [3.0, 2.0, 7.0, 1.0],
        }
    )
    assert recovery_metrics(summary) == pytest.approx(
        {
            "bias/k": 1.0,
            "rmse/k": np.sqrt(11 / 3),
            "relative_error/k": (1 + 0.5 + 1) / 3,
            "coverage/k": 2 / 3,
            "correlation/k": 4 / np.sqrt(2 * 14),
        }
    )


def test_subjects_are_pooled_and_undefined_measures_left_out():
    summary = pd.DataFrame(
        {"parameter": ["k[a]", "k[b [1]]", "k[c]"], "truth": 0.0, "estimate": [1.0, 1.0, 1.0]}
    )
    assert recovery_metrics(summary) == {"bias/k": 1.0, "rmse/k": 1.0}


def test_no_truth_gives_no_metrics():
    assert recovery_metrics(pd.DataFrame({"parameter": ["k"], "estimate": [1.0]})) == {}
    assert recovery_metrics(pd.DataFrame()) == {}


def test_kl_equals_the_divergence_between_gaussian_steps():
    model = network({"X": 0}, {"0 -> X": "k"}, {"k": 4})
    settings = SimulationSettings(times="0:200", process="gillespie")
    dataset = simulate_dataset(model, settings, 1, 0)

    def kl(rate, settings=settings):
        fit = Fit([Estimate("k", rate)])
        return fit_metrics(fit, model, dataset, model, settings, np.random.default_rng(0))

    assert kl(4.0) == {"kl": 0}
    assert kl(8.0)["kl"] == pytest.approx(200 * (np.log(2) + (4 + 16) / 8 - 1) / 2, rel=0.04)
    assert kl(0.0) == {"kl": np.inf}
    assert kl(4.0, SimulationSettings(times="0:200")) == {}
