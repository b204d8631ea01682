"""dynr's five problems under `mle` with default settings, in both schemes.

python -m jobs.regimes.reference DATA [PROBLEM ...]

DATA is a folder or URL that holds `dynr/`. PROBLEM is 1 to 5, or `all` for problem 2 with all its
subjects. Differences are shares of their tolerance.
"""

import sys

import numpy as np
import pandas as pd

from jobs.regimes.problems import PROBLEMS, start_values
from switchray.likelihood.problem import Problem
from switchray.methods.result import Fit


def recovery(fit: Fit, table: pd.DataFrame, truths: list[str]) -> dict[str, object]:
    """How well the simulated states and regimes are found."""
    states = {name: variable.values for name, variable in fit.groups["states"].items()}
    truth = table[truths].to_numpy().reshape(states["smoothed_mean"].shape)
    figures: dict[str, object] = {
        f"{kind} RMSE": np.sqrt(np.mean((states[f"{kind}_mean"] - truth) ** 2, (0, 1))).round(3)
        for kind in ("filtered", "smoothed")
    }
    if "smoothed_probability" in states:
        likelier = states["smoothed_probability"].argmax(-1).ravel()
        regime = table.filter(like="regime").iloc[:, 0]
        figures["right regime"] = np.mean(likelier == regime - regime.min()).round(3)
    bands = np.stack([states[name] for name in fit.coords["state"]], axis=-1)
    figures["95% coverage"] = np.mean((bands[0] <= truth) & (truth <= bands[-1]), (0, 1)).round(3)
    return figures


def main(data: str, *chosen: str) -> None:
    truths = {2: ["prey", "predator"], 3: ["x1", "x2"], 4: ["truestate"]}
    for number in [each for each in PROBLEMS if not chosen or str(each) in chosen]:
        reference = PROBLEMS[number]
        model, table = reference.model, reference.table(data)
        problem = Problem(model, reference.dataset(table), "dynr")
        start = -2 * problem.log_likelihood(start_values(model)[None])[0]
        print(f"problem {number}: -2LL at the start {start:.5f}, dynr {reference.start:.5f}")
        for solver in ("dynr", "auto"):
            fit = reference.fit(table, solver=solver)
            misses = ", ".join(f"{k} {v:.2f}" for k, v in reference.misses(fit, solver).items())
            print(
                f"  {solver}: -2LL {fit.metrics['deviance']:.4f}, BIC {fit.metrics['bic']:.2f}; "
                f"{misses}; {fit.metrics['starts_at_best']} of {fit.metrics['starts']} starts; "
                f"{fit.status}. {fit.message}"
            )
            print("   ", *(f"{e.name} {e.estimate:.5f} ({e.sd:.5f})" for e in fit.estimates))
            if number in truths:
                print("   ", recovery(fit, table, truths[number]), flush=True)
    if not chosen or "all" in chosen:
        everyone = pd.read_csv(f"{data}/dynr/{PROBLEMS[2].data_file}")
        fit = PROBLEMS[2].fit(everyone, solver="dynr", starts=1, predictions="none")
        print(f"problem 2, all subjects: -2LL {fit.metrics['deviance']:.3f}")
        print("   ", *(f"{each.name} {each.estimate:.4f}" for each in fit.estimates))


if __name__ == "__main__":
    main(*sys.argv[1:])
