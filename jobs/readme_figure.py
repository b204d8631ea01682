"""Draw the README's figure: an epidemic whose transmission changes twice, on simulated counts.

python jobs/readme_figure.py [docs/images/fit.png]
"""

import sys

import pandas as pd

import switchray
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset

MODEL = {
    "start": "2025-01-01",
    "states": {"S": 1e6, "I": 100, "C": 0},
    "reactions": {"S + I -> 2 I + C": "transmission * S * I / 1e6", "I -> 0": "I / 5"},
    "switching": {"transmission": ["free", "closing", "closed", "opening", "reopened"]},
    "parameters": {
        **dict.fromkeys(("free", "closed", "reopened"), "LogNormal(log(0.2), 0.5)"),
        **dict.fromkeys(("closing", "opening"), 'Uniform("2025-01-01", "2025-04-30")'),
    },
    "observations": {"cases": "NegativeBinomial2(increment(C, 1), 20)"},
}
TRUTH = {"free": 0.28, "closing": 34, "closed": 0.15, "opening": 80, "reopened": 0.245}


def main(path: str = "docs/images/fit.png") -> None:
    times = {"start": "2025-01-02", "stop": "2025-04-30"}
    settings = SimulationSettings.model_validate({"times": times, "truth": TRUTH})
    dataset = simulate_dataset(load_model(MODEL), settings, seed=0, index=0)
    (series,) = dataset.series
    table = pd.DataFrame({"date": map(dataset.date, series.times), **series.columns})
    truth = pd.DataFrame([TRUTH])
    fit = switchray.fit(MODEL, table, {"name": "smc", "forecast": 10}, truth=truth)
    switchray.plot.data(fit).savefig(path, dpi=160)
    print(fit.estimates.to_dataset().isel(dataset=0).to_pandas().T, path, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
