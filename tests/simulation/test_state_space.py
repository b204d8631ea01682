import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import kstest

from switchray.simulation.state_space import simulate_filtered
from tests.likelihood.filtered.oracles import over_gap, problem, series

MODEL = {
    "states": {"x": "Normal(2, 0.5)", "v": 0},
    "covariates": {"u": "next"},
    "parameters": {"pull": {"start": 2, "per": "subject"}},
    "process_noise": {"v": 0.5},
    "observations": {"a": "Normal(x, 0.3)", "b": "Normal(x + v, 0.6)", "n": "Poisson(2)"},
    "correlations": {"observations": {"a, b": -0.5}},
    "regimes": {
        "free": {
            "initial": 1,
            "transitions": {"free": "2 - 3 * u"},
            "equations": {"x": "v", "v": "-pull * x - 0.1 * v"},
        },
        "damped": {
            "transitions": {"damped": 1},
            "equations": {"x": "v", "v": "-pull * x - 2 * v"},
            "observations": {"n": "Poisson(9)"},
        },
    },
}


@pytest.mark.slow
def test_histories_follow_the_model():
    rng, subjects = np.random.default_rng(0), 250
    times, blank = np.cumsum([0, *[0.5, 0.5, 3] * 8]), np.zeros(25)
    u = rng.integers(2, size=(subjects, 25))
    data = [series(times, str(i), u=u[i], a=blank, b=blank, n=blank) for i in range(subjects)]
    drawn = simulate_filtered(problem(MODEL, *data), np.full(subjects, 2.0), rng)
    free, states = drawn["true_regime"] == 1, np.stack([drawn["true_x"], drawn["true_v"]], -1)

    def near(events, chance):
        return abs(events.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / events.size)

    assert near(free[:, 0], expit(1))
    assert near(free[:, 1:][~free[:, :-1]], expit(-1))
    for level in (0, 1):
        assert near(free[:, 1:][free[:, :-1] & (u[:, 1:] == level)], expit(2 - 3 * level))

    assert (states[:, 0, 1] == 0).all()
    whitened = [(states[:, 0, 0] - 2) / 0.5]
    for row, gap in enumerate(np.diff(times), start=1):
        for chosen, friction in ((free[:, row], 0.1), (~free[:, row], 2)):
            moved, _, noise = over_gap(np.array([[0, 1], [-2, -friction]]), np.diag([0, 0.5]), gap)
            surprise = states[chosen, row] - states[chosen, row - 1] @ moved.T
            whitened.append(np.linalg.solve(np.linalg.cholesky(noise), surprise.T).ravel())
    assert kstest(np.concatenate(whitened), "norm").pvalue > 0.001

    errors = [(drawn["a"] - states[..., 0]).ravel(), (drawn["b"] - states.sum(-1)).ravel()]
    assert_allclose(np.cov(errors), [[0.09, -0.09], [-0.09, 0.36]], rtol=0.1)
    assert_allclose([drawn["n"][free].mean(), drawn["n"][~free].mean()], [2, 9], rtol=0.05)
