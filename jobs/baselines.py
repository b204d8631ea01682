"""How the detectors compare with the R packages' published answers, and `abc` with `smc`.

python -m jobs.baselines detectors DATA    # a folder or URL with gene/ and lotka_volterra/
python -m jobs.baselines abc --datasets 30 [--distance euclidean]
"""

import argparse
import time

import numpy as np
import pandas as pd

from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.methods.detectors.detect import detect_changes
from switchray.methods.detectors.options import DetectionOptions
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset

PACKAGES = {
    "least-squares": "strucchange",
    "bayesian": "mcp",
    "rbeast": "Rbeast",
    "segmented": "segmented",
}
TIMES = {"start": 0, "stop": 50, "step": 0.1}
PROBLEMS = {"gene": ("gene_expression", {}), "lotka_volterra": ("lotka_volterra", {"alpha": "U"})}


def detectors(data: str) -> None:
    for folder, (name, columns) in PROBLEMS.items():
        model = load_model(name)
        datasets = read_datasets(f"{data}/{folder}/observations.csv", model)
        published = pd.read_csv(f"{data}/{folder}/detectors.csv")
        row = np.diff(datasets[0].series[0].times).mean()
        for detector, package in PACKAGES.items():
            options = DetectionOptions(detector=detector, detect=columns)
            began = time.process_time()
            found = np.array([detect_changes(model, each, options)["tau"] for each in datasets])
            cost = (time.process_time() - began) / len(datasets)
            apart = (found - published[package]).abs().dropna()
            print(
                f"{folder}, {detector} against {package}: of {len(apart)}, "
                f"{sum(apart < 1e-9)} equal and {sum(apart < 1.001 * row)} within a row; "
                f"{1000 * cost:.0f} ms each"
            )
        rows = np.array([_row_of_bend(each, model.observed[0]) for each in datasets])
        matches = sum((rows - published.segmented).abs() < 0.1)
        print(
            f"{folder}: {matches} of segmented's answers are the row number of a flat line's bend"
        )


def _row_of_bend(dataset: Dataset, column: str) -> float:
    """Of the best line that is flat and then slopes, counting the rows from 1."""
    y = dataset.series[0].columns[column]
    knots = np.arange(1.5, len(y) - 1, 0.05)
    hinges = np.maximum(np.arange(1, len(y) + 1) - knots[:, None], 0)
    hinges -= hinges.mean(axis=1, keepdims=True)
    return float(knots[np.argmax((hinges @ y) ** 2 / (hinges**2).sum(axis=1))])


def abc(count: int, distance: str) -> None:
    """On Lotka-Volterra datasets from the prior, whose change may be anywhere."""
    model = load_model("lotka_volterra")
    settings = SimulationSettings.model_validate({"datasets": count, "times": TIMES})
    methods = {"smc": {"name": "smc"}, "abc": {"name": "abc", "distance": distance}}
    records = []
    for index in range(count):
        dataset = simulate_dataset(model, settings, 0, index)
        for name, setting in methods.items():
            method = choose_method({**setting, "predictions": "none"}, model)
            began = time.process_time()
            fit = method.fit(model, dataset, np.random.default_rng(index))
            common = {"seconds": time.process_time() - began, "ok": fit.status == "ok"}
            for each in fit.estimates:
                covers = each.lower <= dataset.truth[each.name] <= each.upper
                own = {"estimate": each.estimate, "sd": each.sd, "covers": covers}
                records.append({"method": name, "dataset": index, **common, **own})
    table = pd.DataFrame(records)
    exact, rough = (table[table.method == name].reset_index() for name in methods)
    apart = ((rough.estimate - exact.estimate) / rough.sd).abs()
    print(f"ok: {rough.groupby('dataset').ok.all().sum()} of {count}")
    print(f"medians apart, in abc's sd: median {apart.median():.2f}, at most {apart.max():.2f}")
    print(f"abc's sd over smc's: median {(rough.sd / exact.sd).median():.2f}")
    print(f"95% intervals cover: abc {rough.covers.mean():.0%}, smc {exact.covers.mean():.0%}")
    print(
        f"CPU seconds, median: abc {rough.seconds.median():.2f}, smc {exact.seconds.median():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(dest="study", required=True)
    studies.add_parser("detectors").add_argument("data")
    study = studies.add_parser("abc")
    study.add_argument("--datasets", type=int, default=30)
    study.add_argument("--distance", default="likelihood")
    given = parser.parse_args()
    if given.study == "detectors":
        detectors(given.data)
    else:
        abc(given.datasets, given.distance)


if __name__ == "__main__":
    main()
