import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

from switchray.methods.table import choose_method
from tests.likelihood.filtered.oracles import problem, series

pytestmark = pytest.mark.slow

MODEL = {
    "states": {"x": "Normal(0, 1)"},
    "updates": {"x": "0.5 * x"},
    "parameters": {"q": "Uniform(1, 9)", "stay": "Normal(1, 1)"},
    "observations": {"y": "x"},
    "regimes": {
        "calm": {"transitions": {"calm": "stay"}, "process_noise": {"x": 0.1}},
        "wild": {"transitions": {"wild": "stay"}, "process_noise": {"x": "q"}},
    },
}


@pytest.mark.parametrize("method", ["smc", "nuts"])
def test_the_posterior_of_a_regime_model_equals_quadrature(method):
    rng, y = np.random.default_rng(3), np.zeros(60)
    for row in range(1, 60):
        y[row] = 0.5 * y[row - 1] + rng.normal(0, 2 if row // 10 % 2 else 0.1**0.5)
    q, stay = np.meshgrid(np.linspace(1.02, 8.98, 200), np.arange(-4, 6, 0.05))
    calm = wild = 0.5 * norm.pdf(y[0]) * norm.pdf(stay, 1) * 0.05 / 200
    for shock in y[1:] - 0.5 * y[:-1]:
        moved = (wild - calm) * expit(-stay)
        calm = (calm + moved) * norm.pdf(shock, 0, 0.1**0.5)
        wild = (wild - moved) * norm.pdf(shock, 0, q**0.5)

    fitted = problem(MODEL, series(range(60), y=y))
    fit = choose_method(method, fitted.model).fit(fitted.model, fitted.dataset, rng)
    assert fit.status == "ok", fit.message
    assert fit.metrics["log_evidence"] == pytest.approx(np.log(np.sum(calm + wild)), abs=0.15)
    for name, grid in (("q", q), ("stay", stay)):
        mean = np.average(grid, weights=calm + wild)
        sd = np.average((grid - mean) ** 2, weights=calm + wild) ** 0.5
        draws = fit.groups["posterior"][name].values
        assert draws.mean() == pytest.approx(mean, abs=0.15 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.15)
    assert fit.groups["states"]["smoothed_probability"].values[0, [5, 15], 1].round().tolist() == [
        0,
        1,
    ]
