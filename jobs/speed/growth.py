"""How time and memory grow with one size of the problem. Each size takes a process of its own.

python -m jobs.speed.growth AXIS SIZE
"""

import sys
from typing import Any

import numpy as np

from jobs.speed.process import report, timed
from switchray.likelihood.problem import Problem
from switchray.methods.fitting import fit_all
from switchray.methods.table import choose_method
from switchray.parameters.prior_transform import PriorTransform
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset

POINTS = 1024


def conversion_chain(species: int = 2, changepoints: int = 1) -> dict[str, Any]:
    """0 -> X1 -> X2 -> ... -> 0, whose inflow switches; the last species and its variance count."""
    names = [f"X{i + 1}" for i in range(species)]
    steps = {f"{a} -> {b}": f"rate * {a}" for a, b in zip(names, [*names[1:], "0"], strict=True)}
    edges = np.linspace(0, 50, changepoints + 1)
    levels = {f"k{i}": f"LogNormal(log({(60, 20)[i % 2]}), 0.2)" for i in range(changepoints + 1)}
    times = {f"t{i + 1}": f"Uniform({edges[i]}, {edges[i + 1]})" for i in range(changepoints)}
    schedule = ["k0", *(f"{kind}{i + 1}" for i in range(changepoints) for kind in "tk")]
    return {
        "states": dict.fromkeys(names, 10),
        "reactions": {"0 -> X1": "k", **steps},
        "switching": {"k": schedule},
        "parameters": {"rate": "LogNormal(0, 0.2)", **levels, **times},
        "observations": {"y": f"Normal({names[-1]}, sqrt(1 + var({names[-1]})))"},
    }


def main(axis: str, size_text: str) -> None:
    size = {"rows": 200, "datasets": 3, "subjects": 1, "species": 2, "changepoints": 1}
    size[axis] = int(size_text)
    model = load_model(conversion_chain(size["species"], size["changepoints"]))
    times = np.linspace(0, 50, size["rows"]).tolist()
    settings = SimulationSettings(times=times, subjects=size["subjects"])
    datasets = [simulate_dataset(model, settings, 0, index) for index in range(size["datasets"])]
    method = choose_method(None, model)

    def fit(count: int) -> list[Any]:
        rngs = [np.random.default_rng(index) for index in range(count)]
        return fit_all(method, model, datasets[:count], rngs, 1)

    _, first = timed(lambda: fit(1))
    fits, seconds = timed(lambda: fit(len(datasets)))
    problem = Problem(model, datasets[0])
    transform = PriorTransform(problem.layout)
    x = transform.constrain(transform.draw(POINTS, np.random.default_rng(0)))
    call = min(timed(lambda: problem.log_likelihood(x))[1] for _ in range(3))
    report(
        cpu=seconds if axis == "datasets" else seconds / len(fits),
        compilation=first - seconds / len(fits),
        call_us=call / POINTS * 1e6,
        ok=sum(each.status == "ok" for each in fits),
        fits=len(fits),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
