"""What fits say of their regimes, from the method to the tables and the page."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

import switchray
from switchray.cli.print_results import show_run
from switchray.methods.table import choose_method
from switchray.results.folder import RunFolder
from tests.likelihood.filtered.oracles import outputs, problem, series

pytestmark = pytest.mark.slow

HAMILTON = Path(__file__).parents[2] / "configs/regimes/hamilton.yaml"
PUBLISHED = [0.754673, 0.904085, -0.358811, 1.163516, 0.591364]
PUBLISHED += [0.013486, -0.057521, -0.246983, -0.212923]

VOLATILITY = {
    "regimes": {
        "calm": {"transitions": {"calm": "stay"}, "observations": {"y": "Normal(0, low)"}},
        "wild": {"transitions": {"wild": "stay"}, "observations": {"y": "Normal(0, high)"}},
    },
    "parameters": {"stay": "Normal(2, 1)", "low": "LogNormal(0, 1)", "high": "LogNormal(0, 1)"},
}
Y = np.random.default_rng(0).normal(size=120) * np.repeat([0.3, 3, 0.3, 3], 30)


def fitted(model, method, seed=0):
    bound = problem(model, series(range(len(Y)), y=Y))
    return choose_method(method, bound.model).fit(
        bound.model, bound.dataset, np.random.default_rng(seed)
    )


def test_hamiltons_model_equals_statsmodels():
    reference = MarkovAutoregression(np.array(rgnp), k_regimes=2, order=4, switching_ar=False)
    reference = reference.smooth([PUBLISHED[0], 1 - PUBLISHED[1], *PUBLISHED[2:]])
    found = outputs(problem(HAMILTON, series(range(len(rgnp)), g=rgnp)), PUBLISHED)
    matrix = reference.regime_transition[..., 0]
    assert_allclose(found["regimes/transition_probability"][0], matrix.T)
    assert_allclose(found["regimes/expected_duration"][0], reference.expected_durations)
    shares = reference.model.initial_probabilities(reference.params)
    assert_allclose(found["regimes/long_run_share"][0], shares)

    # statsmodels conditions on the first four quarters, which matters for a few more.
    ours, theirs = (
        found["states/smoothed_probability"][0],
        reference.smoothed_marginal_probabilities,
    )
    assert_allclose(ours[12:], theirs[8:], atol=1e-3)
    assert ours[23, 0] == pytest.approx(0.83, abs=0.01)  # 1957Q1
    switches = 5 + np.flatnonzero(np.diff(theirs.argmax(axis=1)))
    assert found["spells/start"][1:].tolist() == switches.tolist()
    assert found["spells/end"][:-1].tolist() == (switches - 1).tolist()


def test_label_switching_is_flagged_and_its_remedy_works():
    fit = fitted(VOLATILITY, {"name": "smc", "predictions": "none"})
    assert fit.status == "unreliable" and fit.message.startswith("Label switching")
    assert "`let: {high: low + gap}`" in fit.message

    priors = {"stay": "Normal(2, 1)", "low": "LogNormal(0, 1)", "gap": "HalfNormal(3)"}
    fit = fitted(VOLATILITY | {"let": {"high": "low + gap"}, "parameters": priors}, "smc")
    assert fit.status == "ok", fit.message
    durations = 1 + np.exp(fit.groups["posterior"]["stay"].values)
    found = fit.groups["regimes"]["expected_duration"].values[[0, 2, 3], 0]
    assert_allclose(found, np.quantile(durations, [0.5, 0.025, 0.975]))


@pytest.mark.parametrize("seed", range(3))
def test_mle_keeps_the_labels_of_the_start_values(seed):
    starts = {
        "stay": {"start": 2},
        "low": {"start": 0.9, "min": 0},
        "high": {"start": 1.1, "min": 0},
    }
    fit = fitted(VOLATILITY | {"parameters": starts}, "mle", seed)
    _, low, high = (each.estimate for each in fit.estimates)
    assert fit.status == "ok" and low < 0.5 and high > 2


def test_the_tables_the_terminal_and_the_page(tmp_path, capsys):
    starts = {
        "stay": {"start": 2},
        "low": {"start": 0.9, "min": 0},
        "high": {"start": 1.1, "min": 0},
    }
    table = pd.DataFrame(
        {"time": pd.period_range("1990Q1", periods=120, freq="Q").astype(str), "y": Y}
    )
    fit = switchray.fit(VOLATILITY | {"parameters": starts}, table, out=tmp_path)
    stay = fit["estimates"]["stay"].sel(statistic=["estimate", "lower", "upper"]).values.ravel()
    chain = pd.read_csv(tmp_path / "regimes.csv")[["estimate", "lower", "upper"]].to_numpy()
    assert_allclose(chain[[0, 4]], [expit(stay), 1 + np.exp(stay)], rtol=1e-5)
    spells = pd.read_csv(tmp_path / "spells.csv")
    assert spells["regime"].tolist() == ["calm", "wild"] * 2
    assert (abs(spells["start"] - [0, 30, 60, 90]) <= 1).all()

    show_run(RunFolder(tmp_path), as_json=False)
    for shown in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert "expected duration" in shown and spells["start_period"][1] in shown
