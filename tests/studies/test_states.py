"""`simulate --states` against closed forms."""

import numpy as np
import pytest

import switchray

DECAY = {
    "states": {"A": 100, "B": 0},
    "let": {"total": "A + B", "log_B": "log(B)"},
    "switching": {"k": [0.5, "tau", 0.1]},
    "reactions": {"A -> B": "k * A"},
    "parameters": {"tau": "Uniform(1, 3)"},
}


def remaining(times, tau):
    return 100 * np.exp(-0.5 * np.minimum(times, tau) - 0.1 * np.maximum(times - tau, 0))


@pytest.mark.slow
def test_a_model_without_observations_gives_its_states_and_let_names():
    path = switchray.simulate(DECAY, "0:5:0.5", truth={"tau": 2.2}, states=True)
    assert list(path) == ["dataset", "time", "A", "B", "total", "log_B"]
    np.testing.assert_allclose(path["A"], remaining(path["time"], 2.2), rtol=1e-6)
    np.testing.assert_allclose(path["total"], 100, rtol=1e-9)
    assert path["log_B"][0] == -np.inf


@pytest.mark.slow
def test_a_filtered_model_loses_its_noise_and_keeps_the_truths_of_its_data():
    model = DECAY | {"likelihood": "filtered", "let": {}, "observations": {"A": "Normal(A, 1)"}}
    model["states"] = {"A": "Normal(100, 5)", "B": 0}
    path, truth = switchray.simulate(model, "0:5:1", seed=4, states=True, return_truth=True)
    assert truth.equals(switchray.simulate(model, "0:5:1", seed=4, return_truth=True)[1])
    np.testing.assert_allclose(path["A"], remaining(path["time"], truth["truth"][0]), rtol=1e-6)


def test_a_model_with_regimes_has_no_noise_free_path():
    with pytest.raises(switchray.InputError, match="true_regime"):
        switchray.simulate("predator_prey_regimes", states=True)
