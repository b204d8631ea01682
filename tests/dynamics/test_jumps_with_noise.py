"""Ramps, events, doses and steady states where a variance is carried, against a dense Gaussian."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from switchray.data.dataset import Dataset
from switchray.likelihood.problem import Problem
from tests.dynamics.test_doses import dosed
from tests.small import dataset_of, model_of

pytestmark = pytest.mark.slow

TIMES = np.array([0, 0.7, 1.5, 2, 3.1, 4, 5.5])
Y = np.array([2.3, 1.6, 2.5, 1.1, 1.9, 4.2, 2.8])
ORNSTEIN_UHLENBECK = """
likelihood: filtered
states: {x: 0}
equations: {x: 'level + where(mod(t, 2) > 1.5, 1, 0) - x'}
switching: {level: {values: [2, 3], times: [1], over: 2}}
process_noise: {x: 0.5}
equilibrate: {}
events: [{at: tau, set: {x: x / 2}}]
doses: {x: {}}
parameters: {tau: {start: 2}}
observations: {y: 'Normal(x, 0.3)'}
"""
TWO_LIKE_REGIMES = "regimes: {a: {transitions: {a: 1}}, b: {transitions: {a: 0.5}}}"


def exact(tau):
    def carried(since, until):
        return np.exp(since - until) * (0.5 if since < tau <= until else 1) * (since <= until)

    def integral(function, until):
        return quad(function, 0, until, points=[tau, 1, 1.5, 2, 3, 3.5, 4], epsabs=1e-13)[0]

    def mean(t):
        inflow = integral(lambda s: (np.clip(1.5 + s / 2, 2, 3) + (s % 2 > 1.5)) * carried(s, t), t)
        return 2 * carried(0, t) + inflow + 3 * carried(3.5, t)

    def covariance(a, b):
        noise = integral(lambda s: 0.5 * carried(s, a) * carried(s, b), min(a, b))
        return 0.25 * carried(0, a) * carried(0, b) + noise + 0.09 * (a == b)

    matrix = [[covariance(a, b) for a in TIMES] for b in TIMES]
    return multivariate_normal(list(map(mean, TIMES)), matrix).logpdf(Y)


@pytest.mark.parametrize("regimes", ["", TWO_LIKE_REGIMES])
def test_the_filter_with_every_construct_at_once(regimes):
    series = dosed({"t": 3.5, "amt": 3.0}, times=TIMES)
    series.columns["y"] = Y
    problem = Problem(model_of(ORNSTEIN_UHLENBECK + regimes), Dataset("1", (series,)), substeps=16)
    values, gradients = problem.value_and_gradient(np.array([[2.4], [2.0]]))
    np.testing.assert_allclose(values, [exact(2.4), exact(2.0)], atol=1e-6)
    assert gradients[0, 0] == pytest.approx((exact(2.4001) - exact(2.3999)) / 2e-4, rel=1e-5)


def test_an_event_maps_the_variance_of_the_linear_noise_approximation():
    model = model_of("""
states: {X: 0}
reactions: {0 -> X: 8, X -> 0: X}
equilibrate: {}
events: [{at: 1, set: {X: X / 2}}]
observations: {y: 'Normal(X, sqrt(var(X)))'}
""")
    problem = Problem(model, dataset_of([0, 1, 2], y=[8, 4, 6]), substeps=32)
    mean, sd = np.reshape(problem.trajectories(np.zeros((1, 0))).arguments["y"], (2, 3))
    left = np.exp(-1)
    np.testing.assert_allclose(mean, [8, 4, 8 - 4 * left], rtol=1e-6)
    np.testing.assert_allclose(sd**2, [8, 2, 8 - 4 * left - 2 * left**2], rtol=1e-6)
