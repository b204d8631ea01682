"""switchray on the baseline's dataset, with one seed after another. The first fit compiles.

python -m jobs.speed.ours DATA PROBLEM METHOD FITS [OPTION=VALUE ...]
"""

import sys

import numpy as np

from jobs.speed.process import report, timed
from jobs.speed.reference import MODE_MARGIN, read_reference
from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.likelihood.problem import Problem
from switchray.methods.result import Fit
from switchray.methods.table import Method, choose_method
from switchray.spec.load import load_model
from switchray.spec.model import Model


def method_of(model: Model, name: str, options: tuple[str, ...]) -> Method:
    return choose_method({"name": name, **dict(each.split("=") for each in options)}, model)


def in_right_mode(fit: Fit, model: Model, dataset: Dataset, known: dict[str, float]) -> bool:
    problem = Problem(model, dataset, substeps=4)
    x = np.array([[known[unknown.name] for unknown in problem.unknowns]])
    draws = fit.groups.get("sample_stats", {}).get("log_likelihood")
    best = fit.metrics["log_likelihood"] if draws is None else draws.values.max()
    return bool(best > problem.log_likelihood(x)[0] - MODE_MARGIN)


def main(data: str, problem: str, method_name: str, count: str, *options: str) -> None:
    model, reference = load_model(problem), read_reference(data, problem)
    (dataset,) = read_datasets(reference.table, model)
    method = method_of(model, method_name, options)
    runs = [
        timed(lambda seed=seed: method.fit(model, dataset, np.random.default_rng(seed)))
        for seed in range(int(count) + 1)
    ]
    fits, seconds = zip(*runs[1:], strict=True)
    report(
        cpu=np.mean(seconds),
        compilation=runs[0][1] - np.mean(seconds),
        ess=min(estimate.ess for fit in fits for estimate in fit.estimates),
        right=sum(in_right_mode(fit, model, dataset, reference.median) for fit in fits),
        ok=sum(fit.status == "ok" for fit in fits),
        fits=len(fits),
        calls=np.mean([fit.metrics.get("likelihood_calls", np.nan) for fit in fits]),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
