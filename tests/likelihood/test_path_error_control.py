import numpy as np
import pytest
from numpy.testing import assert_allclose

from switchray.likelihood.path_error_control import with_accurate_paths
from tests.likelihood.filtered.oracles import problem, series

pytestmark = pytest.mark.slow

TIMES = np.arange(4.0)


def accurate_path(equation, k):
    """Of a state that no column shows, and so the likelihood's guard never sees."""
    model = {
        "likelihood": "independent",
        "states": {"x": 1, "hidden": 1},
        "equations": {"x": "-x", "hidden": equation},
        "parameters": {"k": {"start": k}},
        "observations": {"y": "Normal(x, 1)"},
    }

    def paths(each):
        return each.trajectories(np.array([[k]], float)).states

    coarse = problem(model, series(TIMES, y=TIMES))
    return paths(with_accurate_paths(coarse, paths, np.ones((1, 4), bool)))["hidden"][0, 0]


def test_a_state_too_stiff_for_the_shortest_steps_is_still_solved():
    assert_allclose(accurate_path("k * (x - hidden)", 1e6), np.exp(-TIMES), rtol=1e-4)


def test_a_path_that_blows_up_is_right_until_then_and_empty_after():
    assert_allclose(accurate_path("k * hidden^2", 0.4), [1, 1 / 0.6, 5, np.nan], rtol=1e-4)
