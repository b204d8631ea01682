"""The model checks' share of a fit's time, and the memory that a long series' bands take.

python -m jobs.prediction.cost time      # set SWITCHRAY_CACHE to an empty folder for a cold start
python -m jobs.prediction.cost memory ROWS quantiles|none
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jobs.prediction import generators as made
from switchray.data.dataset import Dataset, Series
from switchray.data.read import read_datasets
from switchray.likelihood.problem import Problem
from switchray.methods.options import LikelihoodOptions
from switchray.methods.outputs import predictions
from switchray.methods.result import Fit
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

RIGHT = made.normal_cases(made.independent)
CASES = {
    "line": RIGHT["line"]._replace(method="mle"),
    "decay": RIGHT["decay"]._replace(method="mle"),
    "change": RIGHT["change"]._replace(method="smc"),
    "filtered": made.HIDDEN_STATE._replace(method="mle"),
}
REPEATS = 10


def shares_of_time() -> None:
    """Of the first fit, which compiles, and of the following ones."""
    spent = [0.0]

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            spent[0] += time.perf_counter() - started
            return result

        return call

    for name in ("quantile_residuals", "add_model_check", "add_prior_sensitivity"):
        setattr(predictions, name, timed(getattr(predictions, name)))
    for name, case in CASES.items():
        model = load_model(case.model)
        method, rng = choose_method(case.method, model), np.random.default_rng(0)
        first, *later = read_datasets(case.table(1 + REPEATS, 100, 0), model)
        cells = []
        for datasets in ([first], later):
            spent[0], started = 0.0, time.perf_counter()
            for dataset in datasets:
                method.fit(model, dataset, rng)
            whole = time.perf_counter() - started
            cells.append(f"{spent[0] / (whole - spent[0]):.1%} of {whole / len(datasets):.2g} s")
        print(f"| {name} | {method.name} | {' | '.join(cells)} |", flush=True)


def peak_memory(rows: int, kind: Any) -> None:
    """Of the predictions and checks of a line, from 2,000 draws of its exact posterior."""
    rng, times = np.random.default_rng(0), np.linspace(-1, 1, rows)
    dataset = Dataset("1", (Series(times, {"y": times + rng.standard_normal(rows)}),))
    x = [0, 1, 1] + rng.standard_normal((2000, 3)) * np.sqrt(np.array([1, 3, 0.5]) / rows)
    problem, started = Problem(load_model(RIGHT["line"].model), dataset), time.perf_counter()
    predictions.add_predictions(Fit(), problem, x, LikelihoodOptions(predictions=kind), rng)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{rows:,} rows, {kind}: {peak:.2f} GB, {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    if sys.argv[1] == "time":
        shares_of_time()
    else:
        peak_memory(int(sys.argv[2]), sys.argv[3])
