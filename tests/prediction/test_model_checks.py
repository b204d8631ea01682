from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from switchray.data.dataset import BELOW, Dataset
from switchray.likelihood.problem import Problem
from switchray.parameters.layout import ParameterLayout
from switchray.prediction.checks.best_split import best_split
from switchray.prediction.checks.prior_sensitivity import prior_sensitivity
from switchray.prediction.checks.statistics import Residuals, run_tests
from switchray.prediction.checks.verdict import check_model
from switchray.prediction.residuals import ColumnResiduals, net_change_residuals, quantile_residuals
from tests.small import dataset_of, fitted, model_of, series_of

T = np.arange(100.0)
LEVEL = model_of("""
parameters: {a: {start: 0}, s: {start: 1, min: 0}}
observations: {y: "Normal(a, s)"}
""")
COUNTS = model_of("parameters: {a: {start: 1, min: 0}}\nobservations: {y: Poisson(a)}")
MONDAYS = replace(dataset_of(T, y=T), origin=datetime(2024, 1, 1))


def verdict(errors, dataset=MONDAYS, predicted=0 * T):
    """As after fitting a level and a scale."""
    z = ((errors - errors.mean()) / errors.std()).reshape(len(dataset.series), -1)
    layout = ParameterLayout(LEVEL, dataset)
    residuals = ColumnResiduals(z, predicted.reshape(z.shape))
    return check_model(layout, np.array([0, 1.0]), {"y": residuals})


def findings(result):
    return [check for check, evidence in result.evidence["y"].items() if evidence.found]


def test_right_models_are_seldom_doubted():
    rng = np.random.default_rng(0)
    outcomes = [verdict(rng.standard_normal(100), predicted=T).outcome for _ in range(400)]
    assert outcomes.count("doubtful") <= 9  # which a rate of 1% exceeds once in a hundred seeds


@pytest.mark.parametrize(
    ("check", "spoil", "words"),
    [
        ("autocorrelation", lambda e: lfilter([1], [1, -0.6], e), "`autocorrelation: {y: rho}`"),
        ("missed change", lambda e: e + 2 * (T >= 30), "a change under `switching`"),
        ("missed change", lambda e: e + 3 * (T >= 50) - 0.045 * T, "step up"),
        ("weekly pattern", lambda e: e - 2.5 * (T % 7 == 6), "sd on Sun; try a factor"),
        ("outliers", lambda e: e + 9 * (T % 31 == 5), "`StudentT(4, mean, scale)`"),
        ("spread by time", lambda e: e * np.where(T < 50, 1, 5), "for its noise"),
    ],
)
def test_a_fault_is_named_alone_with_its_edit(check, spoil, words):
    rng = np.random.default_rng(1)
    results = [verdict(spoil(rng.standard_normal(100))) for _ in range(40)]
    alone = [each for each in results if findings(each) == [check]]
    assert len(alone) >= 30
    assert words in alone[0].message


def test_noise_that_grows_with_the_mean_asks_for_a_lognormal():
    mean = np.exp(T / 25)
    result = verdict(mean * np.random.default_rng(2).standard_normal(100), predicted=mean)
    assert findings(result) == ["spread by level"]
    assert "try `LogNormal`" in result.message


def test_a_change_in_one_subject_is_placed():
    dataset = Dataset("1", tuple(series_of(T[:25], name, y=T[:25]) for name in "abcd"))
    errors = np.random.default_rng(3).standard_normal(100) + 5 * (T >= 60) * (T < 75)
    assert "at time 10 in subject `c`" in verdict(errors, dataset).message


def test_the_order_of_replicates_in_the_file_is_no_autocorrelation():
    errors = np.sort(np.random.default_rng(4).standard_normal((10, 10)), axis=1).ravel()
    assert verdict(errors, dataset_of(T // 10, y=T)).outcome == "passed"


def test_curves_fitted_to_many_short_series_leave_no_false_autocorrelation():
    errors = np.random.default_rng(11).standard_normal((6, 400))
    curve = np.vander(T[:6], 3)
    left = (errors - curve @ np.linalg.lstsq(curve, errors)[0]).T.ravel()
    subjects, times = np.divmod(np.arange(2400), 6)
    residuals = Residuals(left / left.std(), 1.0 * times, subjects, 0 * times, 0 * left, None)
    assert not any(each.found for each in run_tests(residuals, 1201).values())


def test_a_slight_fault_in_many_rows_is_let_pass():
    times = np.arange(50_000.0)
    errors = lfilter([1], [1, -0.04], np.random.default_rng(5).standard_normal(len(times)))
    result = verdict(errors, dataset_of(times, y=times), 0 * times)
    assert result.evidence["y"]["autocorrelation"].p_value < 1e-9
    assert result.outcome == "passed"


def test_overdispersed_counts_are_doubtful_but_the_fit_is_ok():
    rng = np.random.default_rng(6)
    right = fitted(COUNTS, dataset_of(T, y=rng.poisson(0.7, 100)), "mle")
    wrong = fitted(COUNTS, dataset_of(T, y=rng.negative_binomial(5, 1 / 3, 100)), "mle")
    assert (right.metrics["model_check"], right.metrics["model_check_message"]) == ("passed", "")
    assert (wrong.status, wrong.metrics["model_check"]) == ("ok", "doubtful")
    assert "`NegativeBinomial2(mean, concentration)`" in wrong.metrics["model_check_message"]


def test_the_best_split_equals_least_squares_at_every_row():
    rng = np.random.default_rng(10)
    regressors = np.column_stack([np.exp(-T / 40), T * np.exp(-T / 40)])
    y = rng.standard_normal(100) + 2 * (T >= 70)
    fits = [np.linalg.lstsq(np.column_stack([regressors, at <= T]), y) for at in range(3, 98)]
    best = int(np.argmin([each[1].item() for each in fits]))
    split = best_split(y, T, 0 * T, regressors, 2)
    without = np.linalg.lstsq(regressors, y)[1].item()
    assert split.row == best + 3
    assert split.f_statistic == pytest.approx(97 * (without / fits[best][1].item() - 1))


def test_a_few_rows_are_not_tested():
    assert fitted(COUNTS, dataset_of(T[:5], y=T[:5]), "mle").metrics["model_check"] == ""


def test_residuals_of_small_counts_and_censored_values_are_normal():
    rng, times = np.random.default_rng(7), np.arange(3000.0)
    counts = Problem(COUNTS, dataset_of(times, y=rng.poisson(0.4, 3000)))
    z = quantile_residuals(counts, np.array([0.4]), rng)["y"].values[0]
    assert stats.kstest(z, "norm").pvalue > 0.01

    y = rng.normal(1, 2, 3000)
    series = replace(series_of(times, y=y.clip(0)), censoring={"y": np.where(y < 0, BELOW, 0)})
    censored = Problem(LEVEL, Dataset("1", (series,)))
    z = quantile_residuals(censored, np.array([1.0, 2.0]), rng)["y"].values[0]
    assert_allclose(z[y > 0], (y[y > 0] - 1) / 2, atol=1e-9)
    assert stats.kstest(z, "norm").pvalue > 0.01


@pytest.mark.parametrize("scale", [0.05, 1, 10, 1000])
def test_residuals_of_net_changes_are_normal_however_rare_the_events(scale):
    rng, change = np.random.default_rng(8), np.array([2.0, -1.0, 0.0])
    events = scale * rng.uniform(0.2, 2, (3, 5000))
    z = net_change_residuals(change @ rng.poisson(events), change, events, 0.0, rng)
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert np.abs(z).max() < 4.8


@pytest.mark.parametrize(
    ("prior", "posterior", "words"),
    [
        (stats.uniform(20, 40), stats.norm(40, 1), None),
        (stats.uniform(20, 40), stats.uniform(20, 40), "of the prior's variance"),
        (stats.uniform(20, 40), stats.uniform(59, 1), "against the prior's upper bound"),
        (stats.norm(30, 20), stats.norm(40, 1), None),
        (stats.norm(30, 2), stats.norm(38, 0.8**0.5), "sd earlier"),  # the data says 40 ± 1
    ],
)
def test_a_time_that_rests_on_its_prior_is_noted(prior, posterior, words):
    written = f"Normal{prior.args}" if prior.dist.name == "norm" else "Uniform(20, 60)"
    model = model_of(f"""
    switching: {{m: [0, tau, 1]}}
    parameters: {{tau: "{written}"}}
    observations: {{y: "Normal(m, 1)"}}
    """)
    rng = np.random.default_rng(9)
    layout = ParameterLayout(model, dataset_of(T, y=T))
    notes = prior_sensitivity(layout, posterior.rvs((2000, 1), rng), {"tau": prior.rvs(500, rng)})
    assert [words in note for note in notes] == [True] if words else not notes
