"""The smoother against the sum over all paths of regimes, where later rows speak through states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from switchray.prediction import smoothing
from tests.likelihood.filtered.oracles import (
    enumerated,
    joint_states,
    problem,
    series,
)

pytestmark = pytest.mark.slow

MEANS, CHANCES = np.array([-1.0, 1.0]), np.array([[0.7, 0.3], [0.1, 0.9]])
SWITCHING_MEAN = {
    "states": {"x": "Normal(0, sqrt(0.25 / (1 - phi^2)))"},
    "updates": {"x": "phi * x"},
    "process_noise": {"x": 0.25},
    "parameters": {"phi": {"start": 0.8}, "noise": {"start": 1}},
    "regimes": {
        "low": {
            "transitions": {"low": "logit(0.7)"},
            "observations": {"y": "Normal(x - 1, noise)"},
        },
        "high": {
            "transitions": {"high": "logit(0.9)"},
            "observations": {"y": "Normal(x + 1, noise)"},
        },
    },
}
ONE_DIP = np.array([1.0, 1.1, 0.9, -0.4, 1.6, 1.0, 0.8, 1.1])


def exact(y, phi, noise):
    moves = [(np.eye(1) * phi, 0, np.eye(1) * 0.25)] * (len(y) - 1)
    covariance = joint_states([0], [[0.25 / (1 - phi**2)]], moves)[1]
    errors = multivariate_normal(cov=covariance + np.eye(len(y)) * noise**2)

    def given(path):
        return errors.logpdf(y - MEANS[path])

    return enumerated([0.5, 0.5], [CHANCES] * (len(y) - 1), given)[1]


def smoothed(y, x, solver="lanes"):
    fitted = problem(SWITCHING_MEAN, series(range(len(y)), y=y), solver=solver)
    return smoothing.smooth(fitted, np.array([x], float)).smoothed.probability[0, 0]


def test_a_switch_that_only_the_next_row_reveals():
    found = smoothed(ONE_DIP, [0.8, 1e-6])
    assert found[3, 0] == pytest.approx(0.995, abs=5e-4)
    assert_allclose(found, exact(ONE_DIP, 0.8, 1e-6), atol=1e-8)


def test_dynrs_conventions_keep_kims_recursion():
    assert smoothed(ONE_DIP, [0.8, 0], "dynr")[3, 0] == pytest.approx(0.338, abs=5e-4)


@pytest.mark.parametrize(("phi", "noise"), [(0.8, 0.5), (0.98, 1.0), (-0.9, 0.3)])
def test_more_rows_than_the_smoother_keeps_apart(phi, noise):
    y = np.random.default_rng(0).normal(0.3, 1.2, 12)
    assert_allclose(smoothed(y, [phi, noise]), exact(y, phi, noise), atol=0.02)


def test_states_and_regimes_across_an_event():
    model = SWITCHING_MEAN | {"events": [{"at": 3, "set": {"x": "0.5 * x + 1"}}]}
    moves = [(np.eye(1) * 0.8, 0, np.eye(1) * 0.25)] * 7
    moves[2] = np.eye(1) * 0.4, 1, np.eye(1) * 0.25 / 4
    mean, covariance = joint_states([0], [[0.25 / 0.36]], moves)
    errors = multivariate_normal(mean, covariance + 0.09 * np.eye(8))
    shares = enumerated([0.5, 0.5], [CHANCES] * 7, lambda k: errors.logpdf(ONE_DIP - MEANS[k]))[1]
    states = mean + covariance @ np.linalg.solve(errors.cov, ONE_DIP - shares @ MEANS - mean)
    found = smoothing.smooth(problem(model, series(range(8), y=ONE_DIP)), np.array([[0.8, 0.3]]))
    probability, means, _ = (each[0, 0] for each in found.smoothed)
    assert_allclose(probability, shares, atol=1e-8)
    assert_allclose((probability * means[..., 0]).sum(axis=1), states, atol=1e-8)
