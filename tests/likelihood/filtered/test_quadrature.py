"""Measurements that are not linear and Gaussian, against integrals and particle filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from switchray.likelihood.filtered import one_step
from switchray.methods.outputs.filter_approximation import check_approximation
from switchray.methods.result import Fit
from tests.likelihood.filtered.oracles import censored, outputs, problem, series
from tests.likelihood.filtered.particles import autoregression, epidemic, negative_binomial

pytestmark = pytest.mark.slow

TIMES = np.arange(1, 41)
OUTBREAK = {
    "start": 0,
    "states": {"S": "N - I0", "I": "I0", "C": 0},
    "reactions": {"S + I -> 2 I + C": "0.4 * S * I / N", "I ->": "0.2 * I"},
    "observations": {"y": "NegativeBinomial2(0.5 * increment(C, 1), 10)"},
    "parameters": {"N": {"start": 5000}, "I0": {"start": 20}},
}


def autoregressive(observation):
    return {
        "states": {"x": "Normal(0, sd)"},
        "updates": {"x": "0.9 * x"},
        "process_noise": {"x": "0.19 * sd^2"},
        "parameters": {"sd": {"start": 1}},
        "observations": {"y": observation},
    }


def checked(fitted, x):
    check_approximation(fit := Fit(), fitted, np.array([x], float))
    return fit


def log_likelihood(fitted, x):
    trace = fitted.by_row(one_step.trace, np.array([x], float))  # whose kernel the check uses too
    return trace.log_likelihood["y"].sum() + fitted.data_constant


@pytest.mark.parametrize(
    ("written", "measured", "limit"),
    [
        ("Poisson(exp(1 + x))", lambda x: stats.poisson(np.exp(1 + x)), -np.inf),
        ("Binomial(5, sigmoid(x))", lambda x: stats.binom(5, expit(x)), -np.inf),
        ("LogNormal(log(6 + x), 0.1)", lambda x: stats.lognorm(0.1, scale=abs(6 + x)), 5.5),
        ("LogNormal(x, 0.4)", lambda x: stats.lognorm(0.4, scale=np.exp(x)), 0.7),
    ],
    ids=["poisson", "binomial", "censored nonlinear", "censored linear"],
)
def test_an_autoregression_agrees_with_a_particle_filter(written, measured, limit):
    rng, process = np.random.default_rng(0), autoregression(measured, 0.9, 0.19)
    rows = censored(TIMES, process.simulated(40, rng), limit)
    assert bool(rows.censoring) == np.isfinite(limit)
    fitted = problem(autoregressive(written), rows)
    exact = process.filtered(rows.columns["y"], 20_000, rng, limit)[0]
    assert log_likelihood(fitted, [1]) == pytest.approx(exact, abs=0.3)
    fit = checked(fitted, [1])
    assert fit.status == "ok" and "assumed-density" in fit.message


@pytest.mark.parametrize(
    ("written", "rows", "likelihood"),
    [
        ("Poisson(exp(1 + x))", series([0], y=[9]), lambda x: stats.poisson.pmf(9, np.exp(1 + x))),
        (
            "Normal(x, 0.3)",
            censored([0], np.array([-2.0]), -1),
            lambda x: stats.norm.cdf(-1, x, 0.3),
        ),
        ("Poisson(3 * sd)", censored([0], np.zeros(1), 2), lambda x: stats.poisson.cdf(1, 3)),
    ],
    ids=["count", "censored", "censored without a state"],
)
def test_one_row_is_exact(written, rows, likelihood):
    x = np.linspace(-8, 8, 4001)
    weights = stats.norm.pdf(x) * likelihood(x) * (x[1] - x[0])
    mean = np.average(x, weights=weights)
    variance = np.average((x - mean) ** 2, weights=weights)
    found = outputs(problem(autoregressive(written), rows), [1.0], pointwise=True)
    names = "log_likelihood/y", "states/smoothed_mean", "states/smoothed_covariance"
    expected = np.log(weights.sum()), mean, variance
    assert_allclose([found[name].item() for name in names], expected, atol=1e-5)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("written", ["LogNormal(log(6 + x), 0.1)", "Normal(6 + x, 0.5)"])
def test_the_gradient_with_missing_and_censored_values(written, reverse):
    y = np.array([6.2, 5.0, np.nan, 5.1, 7.0, 6.5])
    fitted = problem(autoregressive(written), censored(range(6), y, 5.5))
    values, gradient = fitted.value_and_gradient(np.array([[0.8], [0.8001], [0.7999]]), reverse)
    assert gradient[0, 0] == pytest.approx((values[1] - values[2]) / 2e-4, abs=1e-4)


def test_daily_counts_of_an_outbreak_agree_with_a_particle_filter():
    rng = np.random.default_rng(0)
    process = epidemic(lambda s, i, new: negative_binomial(0.5 * new, 10), 5000, 20, 0.4, 0.2)
    y = process.simulated(40, rng)
    fitted = problem(OUTBREAK, series(TIMES, y=y), substeps=4)
    exact = process.filtered(y, 2000, rng)[0]
    assert log_likelihood(fitted, [5000, 20]) == pytest.approx(exact, abs=0.5)
    assert checked(fitted, [5000, 20]).status == "ok"


def test_an_outbreak_that_dies_out_is_flagged():
    fitted = problem(OUTBREAK, series(TIMES, y=TIMES < 3), substeps=4)
    fit = checked(fitted, [1000, 3])
    assert fit.status == "unreliable" and "`I` is near zero" in fit.message


def test_a_measurement_that_leaves_two_modes_is_flagged():
    y = autoregression(lambda x: stats.norm(x**2, 0.5), 0.9, 0.76).simulated(
        40, np.random.default_rng(0)
    )
    fit = checked(problem(autoregressive("Normal(x^2, 0.5)"), series(TIMES, y=y)), [2])
    assert fit.status == "unreliable" and "far from Gaussian" in fit.message
