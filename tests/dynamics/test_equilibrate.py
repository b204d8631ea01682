import numpy as np
import pandas as pd
import pytest

import switchray
from tests.dynamics.exact import assert_exact

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("solver", ["lanes", "adaptive"])
def test_a_response_from_the_steady_state_without_the_stimulus(solver):
    """At the second point the initial value is the steady state already; its gradient is not."""

    def solution(t, basal, k):
        return (basal + 2 * -np.expm1(-k * t)) / k

    text = """
states: {x: 2}
equations: {x: basal + stimulus - k * x}
let: {stimulus: 2}
equilibrate: {stimulus: 0}
"""
    points = [{"basal": basal, "k": k} for basal, k in [(3, 0.7), (1, 0.5), (1e-4, 1e-4)]]
    assert_exact(text, "x", solution, points, solver=solver)


def test_the_path_decides_the_steady_state_and_some_values_reach_none():
    def solution(t, x0, k):
        return np.full(len(t), np.sign(x0) * np.sqrt(k))

    text = "states: {x: x0}\nequations: {x: k * x - k / abs(k) * x^3}\nequilibrate: {}"
    points = [{"x0": x0, "k": 4} for x0 in (1e-3, -1e-3, 30)]
    problem = assert_exact(text, "x", solution, points)
    assert problem.value_and_gradient(np.array([[3.0, -4]]))[0] == -np.inf


def test_the_plain_function_settles_rates_that_are_far_apart():
    model = {
        "states": {"fast": 0, "slow": 0},
        "equations": {"fast": "level - fast", "slow": "1e-4 * (fast - slow)"},
        "equilibrate": {},
        "parameters": {"level": {"start": 1}},
        "observations": {"y": "Normal(slow, 1)"},
    }
    f = switchray.log_likelihood(model, pd.DataFrame({"time": [0, 1], "y": [3.0, 3.0]}))
    value, gradient = f.value_and_gradient({"level": 2.0})
    assert (value, gradient["level"]) == pytest.approx((-1 - np.log(2 * np.pi), 2))
