"""Censored values against SciPy's tails, and autocorrelated ones against a dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from switchray.data.dataset import ABOVE, BELOW, Dataset
from switchray.errors import InputError
from switchray.likelihood.problem import Problem
from tests.small import model_of, series_of

TIMES = np.array([0, 0.5, 1.5, 1.7, 3, 4.5, 5, 8])
SIDES = np.array([0, BELOW, 0, ABOVE, BELOW, BELOW, 0, ABOVE])
DECAY = """
states: {X: 5}
equations: {X: -k * X}
switching: {k: [0.1, tau, k2]}
parameters: {tau: {start: 2}, k2: {start: 0.3}, s: {start: 1}}
"""
POINTS = np.array([[2.2, 0.3, 0.7], [4.7, 0.5, 0.4], [0.2, 0.1, 0.9]])
REALS, COUNTS = [4.1, 3, 5.2, 4.4, 1.5, 2.5, 0.9, 0.2], [4, 3, 6, 4, 1, 2.5, 0, 2]
FAMILIES = {
    "Normal(X, s)": (REALS, lambda x, s: stats.norm(x, s)),
    "Normal(X, sqrt(s))": (REALS, lambda x, s: stats.norm(x, s**0.5)),
    "LogNormal(log(X), s)": (REALS, lambda x, s: stats.lognorm(s, 0, x)),
    "StudentT(5 * s, X, s)": (REALS, lambda x, s: stats.t(5 * s, x, s)),
    "Cauchy(X, s)": (REALS, lambda x, s: stats.cauchy(x, s)),
    "Laplace(X, s)": (REALS, lambda x, s: stats.laplace(x, s)),
    "Exponential(s / X)": (REALS, lambda x, s: stats.expon(0, x / s)),
    "Gamma(X / s, 1 / s)": (REALS, lambda x, s: stats.gamma(x / s, 0, s)),
    "Beta(X, 3 * s)": (np.divide(REALS, 6), lambda x, s: stats.beta(x, 3 * s)),
    "Poisson(X * s)": (COUNTS, lambda x, s: stats.poisson(x * s)),
    "NegativeBinomial2(X, s)": (COUNTS, lambda x, s: stats.nbinom(s, s / (s + x))),
    "Binomial(9, s * X / 6)": (COUNTS, lambda x, s: stats.binom(9, s * x / 6)),
    "Bernoulli(s * X / 6)": ([1, 1, 0, 0, 1, 0.5, 1, 0.5], lambda x, s: stats.bernoulli(s * x / 6)),
}


def decayed(times, tau, k2):
    return 5 * np.exp(-0.1 * np.minimum(times, tau) - k2 * np.maximum(times - tau, 0))


def censored(times, y, sides, subject=""):
    return replace(series_of(times, subject, y=y), censoring={"y": np.array(sides)})


def slopes(function, x):
    return [(function(*x + step) - function(*x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]


def assert_agrees(problem, exact, points=POINTS, modes=(False, True)):
    values = [exact(*x) for x in points]
    assert problem.log_likelihood(points) == pytest.approx(values, abs=1e-6)
    for reverse in modes:
        gradient = problem.value_and_gradient(points, reverse)[1]
        np.testing.assert_allclose(gradient, [slopes(exact, x) for x in points], 1e-5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("written", FAMILIES)
def test_a_censored_value_is_scored_by_the_tail_beyond_its_limit(written):
    y, reference = np.array(FAMILIES[written][0]), FAMILIES[written][1]

    def exact(tau, k2, s):
        each = reference(decayed(TIMES, tau, k2), s)
        counts = hasattr(each, "pmf")
        below = each.logcdf(y - 0.01 * counts)  # `<3` excludes 3
        density = each.logpmf(y) if counts else each.logpdf(y)
        return np.select([SIDES == BELOW, SIDES == ABOVE], [below, each.logsf(y)], density).sum()

    model = model_of(f"{DECAY}observations: {{y: '{written}'}}")
    problem = Problem(model, Dataset("1", (censored(TIMES, y, SIDES),)), substeps=16)
    # The tails' slopes are tested with the families; these two show that a solve passes them on.
    has_gradients = written.startswith(("LogNormal", "Poisson"))
    assert_agrees(problem, exact, modes=(False, True) if has_gradients else ())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "reference"),
    [
        ("LogNormal(log(a * t), s)", lambda mean, s: stats.lognorm(s, 0, mean)),
        ("Normal(a * t, s * a * t)", lambda mean, s: stats.norm(mean, s * mean)),
        ("Gamma(s, s / (a * t))", lambda mean, s: stats.gamma(s, 0, mean / s)),
    ],
)
def test_an_amount_of_zero_is_certainly_below_the_limit(written, reference):
    model = model_of(
        f"{{parameters: {{a: {{start: 1}}, s: {{start: 1}}}}, observations: {{y: '{written}'}}}}"
    )
    series = censored([0, 1, 2], [0.5, 0.5, 1.9], [BELOW, BELOW, 0])
    uncensored = series_of([3], "other", y=[2.5])

    def exact(a, s):
        return reference(a, s).logcdf(0.5) + reference(a * np.r_[2, 3], s).logpdf([1.9, 2.5]).sum()

    assert_agrees(Problem(model, Dataset("1", (series, uncensored))), exact, POINTS[:, 1:])


def test_a_limit_far_in_the_tail_has_a_finite_score():
    model = model_of("{parameters: {a: {start: 1}}, observations: {y: 'Normal(a, 1)'}}")
    problem = Problem(model, Dataset("1", (censored([0], [0], [BELOW]),)))
    a = np.array([-40, -3, -0.2, 0, 1, 5.5, 9, 29, 31, 45, 1e4])
    assert problem.log_likelihood(a[:, None]) == pytest.approx(stats.norm.logcdf(-a), 1e-10, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Normal", "LogNormal"])
def test_autocorrelated_errors_have_the_density_of_a_dense_gaussian(family):
    link = np.log if family == "LogNormal" else np.asarray
    loc = "log(X)" if family == "LogNormal" else "X"
    observations = f"observations: {{y: '{family}({loc}, 0.2 + 0.1 * X)'}}"
    model = model_of(f"{DECAY}{observations}\nautocorrelation: {{y: s}}")
    times = np.sort([*TIMES, 3])  # a repeated time is allowed where one of its cells is empty
    rows = [(times, np.insert(REALS, 4, np.nan)), (TIMES[:5], np.array([np.nan, 5, np.nan, 4, 3]))]

    def of_subject(times, y, tau, k2, rho):
        times, y = times[y == y], y[y == y]
        mean = decayed(times, tau, k2)
        scale = 0.2 + 0.1 * mean
        covariance = np.outer(scale, scale) * rho ** np.abs(times - times[:, None])
        jacobian = np.log(y).sum() * (family == "LogNormal")
        return stats.multivariate_normal(link(mean), covariance).logpdf(link(y)) - jacobian

    series = tuple(series_of(t, str(index), y=y) for index, (t, y) in enumerate(rows))
    problem = Problem(model, Dataset("1", series), substeps=16)
    assert_agrees(problem, lambda *x: sum(of_subject(*each, *x) for each in rows))
    edges = np.array([[2, 0.3, rho] for rho in (0.0, 1.0, -0.5, 1.5)])
    independent = sum(of_subject(*each, *edges[0]) for each in rows)
    assert problem.log_likelihood(edges) == pytest.approx([independent, *[-np.inf] * 3])


def test_a_correlation_time_far_below_the_unit_of_time_does_not_underflow():
    model = model_of("""
        parameters: {tau: {start: 1}}
        let: {rho: exp(-1 / tau)}
        observations: {y: 'Normal(3, 2)'}
        autocorrelation: {y: rho}
    """)
    problem = Problem(model, Dataset("1", (series_of(1e-6 * TIMES, y=REALS),)))
    exact = stats.multivariate_normal([3] * 8, 4 * np.exp(-np.abs(TIMES - TIMES[:, None]) / 2))
    trace = problem.trajectories(np.array([[2e-6]]))
    assert trace.log_likelihood["y"].sum() == pytest.approx(exact.logpdf(REALS))
    given_earlier = stats.norm(*trace.conditional["y"]).logpdf(REALS)
    assert given_earlier == pytest.approx(trace.log_likelihood["y"])


@pytest.mark.parametrize(
    ("more", "series", "message"),
    [
        ("autocorrelation: {y: 0.5}", series_of([0, 1, 1], y=[1, 2, 3]), "time 1.*average them"),
        ("autocorrelation: {y: 0.5}", censored([0, 1], [1, 2], [0, ABOVE]), "is censored, but"),
        ("derived: {d: a * first(y)}", censored([0, 1], [1, 2], [BELOW, 0]), r"first\(y\)"),
    ],
)
def test_values_that_cannot_be_scored_are_refused(more, series, message):
    model = model_of(f"parameters: {{a: {{start: 1}}}}\nobservations: {{y: 'Normal(a)'}}\n{more}")
    with pytest.raises(InputError, match=message):
        Problem(model, Dataset("1", (series,)))
