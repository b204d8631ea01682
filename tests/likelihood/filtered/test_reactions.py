"""The filtered likelihood of reaction networks, and what it does at the edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from tests.likelihood.filtered.oracles import problem, series


def test_birth_and_death_equals_its_closed_form():
    """Survivors are binomial and newcomers Poisson. The known first row adds nothing."""
    times, counts = np.arange(6) * 0.5, np.array([5, 14, 22, 25, 20, 16])
    fitted = problem("gene_expression_filtered", series(times, P=counts), substeps=64)
    kept = np.exp(-0.5)
    since_change = np.clip(times[1:] - 1.2, 0, 0.5)
    born = 30 * (1 - kept) + (15 - 30) * -np.expm1(-since_change)
    mean, variance = counts[:-1] * kept + born, counts[:-1] * kept * (1 - kept) + born
    exact = norm(mean, variance**0.5).logpdf(counts[1:]).sum()
    assert fitted.log_likelihood([[30, 15, 1.2]])[0] == pytest.approx(exact, abs=1e-8)


def epidemic(times, observations, **columns):
    model = {
        "states": {"S": 95, "I": 5, "R": 0},
        "reactions": {"S + I -> 2 I": "beta * S * I / 100", "I -> R": "0.4 * I"},
        "parameters": {"beta": {"start": 1}},
        "observations": observations,
    }
    return problem(model, series(times, **columns), substeps=8)


def test_what_is_already_known_adds_nothing_and_what_contradicts_it_is_impossible():
    s, i, x = np.array([95, 90, 81, 70]), np.array([5, 8, 12, 17]), np.array([[1.0]])
    two, three = {"S": "S", "I": "I"}, {"S": "S", "I": "I", "R": "R"}
    exact = epidemic(range(4), two, S=s, I=i).log_likelihood(x)
    assert np.isfinite(exact).all()
    assert_allclose(epidemic(range(4), three, S=s, I=i, R=100 - s - i).log_likelihood(x), exact)
    again = [0, 1, 2, 2, 3]
    assert_allclose(epidemic(again, two, S=s[again], I=i[again]).log_likelihood(x), exact)
    leaking = epidemic(range(4), three, S=s, I=i, R=100 - s - i - [0, 0, 1, 1])
    assert leaking.log_likelihood(x)[0] == -np.inf


@pytest.mark.slow
def test_rows_after_an_extinction_are_certain():
    s, i, two = [95, 93, 93, 93, 93], [5, 2, 0, 0, 0], {"S": "S", "I": "I"}
    whole = epidemic(range(5), two, S=s, I=i).value_and_gradient(np.array([[0.5]]))
    until = epidemic(range(3), two, S=s[:3], I=i[:3]).value_and_gradient(np.array([[0.5]]))
    assert np.isfinite(whole[0]).all()
    assert_allclose(whole[0], until[0])
    assert_allclose(whole[1], until[1], equal_nan=False)


def test_a_mean_below_zero_adds_no_negative_variance():
    model = {
        "states": {"X": "Normal(-3, 0.1)"},
        "reactions": {"X -> 0": "d * X"},
        "parameters": {"d": {"start": 1}, "noise": {"start": 0.04}},
        "observations": {"y": "Normal(X, sqrt(noise))"},
    }
    fitted = problem(model, series([0, 1], y=[np.nan, -1]), substeps=64)
    exact = norm(-3 / np.e, np.sqrt(0.01 / np.e**2 + 0.04)).logpdf(-1)
    # A negative variance is rejected, although the sum of the two would be positive.
    assert_allclose(fitted.log_likelihood([[1, 0.04], [1, -1e-4]]), [exact, -np.inf])


def test_impossible_correlations_are_rejected():
    model = {
        "parameters": {"r": {"start": 0}},
        "observations": dict.fromkeys("abc", "Normal(0, 1)"),
        "correlations": {"observations": {"a, b": "r", "a, c": "r", "b, c": "r"}},
    }
    fitted = problem(model, series([0], a=[0.1], b=[0.2], c=[np.nan]))
    assert np.isfinite(fitted.log_likelihood([[-0.4], [-0.6], [1.1]])).tolist() == [
        True,
        False,
        False,
    ]
