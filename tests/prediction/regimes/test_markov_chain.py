import numpy as np
from numpy.testing import assert_allclose
from scipy.special import expit

from switchray.prediction.regimes.markov_chain import expected_durations, markov_chain, stationary
from tests.likelihood.filtered.oracles import problem, series


def test_long_run_shares_are_the_limit_of_the_matrix_powers():
    matrices = np.random.default_rng(0).dirichlet(np.ones(4), (5, 4))
    assert_allclose(stationary(matrices), np.linalg.matrix_power(matrices, 500)[:, 0])


def test_regimes_that_are_rarely_or_never_left():
    rare, absorbing = np.array([[1, 1e-20], [3e-20, 1]]), np.array([[0.9, 0.1], [0, 1]])
    assert_allclose(stationary(np.array([rare, absorbing])), [[0.75, 0.25], [0, 1]])
    assert_allclose(expected_durations(absorbing), [10, np.inf])
    assert np.isnan(stationary(np.eye(2))).all()


def test_a_matrix_that_follows_a_covariate_is_averaged_over_the_switches():
    model = {
        "covariates": {"u": "next"},
        "parameters": {"b": {"start": 1}},
        "regimes": {
            "on": {"transitions": {"on": "b * u"}, "observations": {"y": "Normal(0, 1)"}},
            "off": {"transitions": {"off": 1}, "observations": {"y": "Normal(3, 1)"}},
        },
    }
    subjects = (
        series([0, 1, 2], "a", y=[0] * 3, u=[9, 1, 2]),
        series([0, 1], "b", y=[0, 0], u=[9, 3]),
    )
    chain, varies = markov_chain(problem(model, *subjects), np.array([[1.0], [2.0]]))
    assert varies
    assert_allclose(
        chain.transition_probability[:, 0, 0], expit(np.outer([1, 2], [1, 2, 3])).mean(1)
    )
