"""How often `smc` flags label switching, on datasets drawn from each model's prior.

python -m jobs.regimes.label_switching
"""

from typing import Any

import numpy as np

from switchray.methods.table import choose_method
from switchray.parameters.prior_transform import PriorTransform
from switchray.simulation.state_space import simulate_filtered
from tests.likelihood.filtered.oracles import problem, series

ROWS, DATASETS = 100, 40


def hidden_markov_model(observations: list[str], **priors: str) -> dict[str, Any]:
    """A regime for each distribution of the observation, all equally persistent."""
    regimes = {
        f"r{i}": {"transitions": {f"r{i}": "stay"}, "observations": {"y": each}}
        for i, each in enumerate(observations)
    }
    return {"regimes": regimes, "parameters": {"stay": "Normal(2.5, 0.7)", **priors}}


MODELS = {
    "two sds with one prior": hidden_markov_model(
        ["Normal(0, a)", "Normal(0, b)"], a="LogNormal(0, 0.7)", b="LogNormal(0, 0.7)"
    ),
    "two sds in order": hidden_markov_model(
        ["Normal(0, a)", "Normal(0, a + b)"], a="LogNormal(0, 0.7)", b="HalfNormal(1)"
    ),
    "two means in order": hidden_markov_model(
        ["Normal(a, 1)", "Normal(a + b, 1)"], a="Normal(0, 2)", b="HalfNormal(2)"
    ),
    "three means in order": hidden_markov_model(
        ["Normal(a, 1)", "Normal(a + b, 1)", "Normal(a + b + c, 1)"],
        a="Normal(0, 2)",
        b="HalfNormal(3)",
        c="HalfNormal(3)",
    ),
}


def main() -> None:
    """Print a line for each model."""
    for name, model in MODELS.items():
        rng, flagged = np.random.default_rng(0), 0
        blank = problem(model, series(range(ROWS), y=np.zeros(ROWS)))
        prior = PriorTransform(blank.layout)
        method = choose_method({"name": "smc", "predictions": "none", "draws": 100}, blank.model)
        for truth in prior.constrain(prior.draw(DATASETS, rng)):
            y = simulate_filtered(blank, truth, rng)["y"][0]
            fit = method.fit(blank.model, problem(model, series(range(ROWS), y=y)).dataset, rng)
            flagged += "Label switching" in fit.message
        print(f"{name}: {flagged} of {DATASETS} flagged", flush=True)


if __name__ == "__main__":
    main()
