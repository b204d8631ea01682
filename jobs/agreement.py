"""Do `smc` and `nuts` agree? Fits one dataset by both, and prints how far apart they are.

python -m jobs.agreement many-unknowns
python -m jobs.agreement seird germany/cumulative_per_million.csv
"""

import argparse
import time
from pathlib import Path

import numpy as np

from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from switchray.spec.model import Model
from switchray.spec.simulation import SimulationSettings
from switchray.spec.text.yaml_file import read_yaml
from switchray.studies.simulation import simulate_dataset

MANY_UNKNOWNS = Path(__file__).resolve().parents[1] / "configs" / "many_unknowns"


def many_unknowns() -> tuple[Model, Dataset]:
    experiment = read_yaml(str(MANY_UNKNOWNS / "experiment.yaml"))
    model = load_model(MANY_UNKNOWNS / experiment["model"])
    settings = SimulationSettings(**experiment["data"]["simulate"])
    return model, simulate_dataset(model, settings, experiment["seed"], 0)


def moments(method: str, model: Model, dataset: Dataset, seed: int) -> np.ndarray:
    """[mean or sd, unknown]. Prints the fit's diagnostics."""
    began = time.process_time()
    fit = choose_method(method, model).fit(model, dataset, np.random.default_rng(seed))
    print(
        f"{method}: {fit.status}, {time.process_time() - began:.1f} s of CPU with compilation, "
        f"{fit.metrics['likelihood_calls']:,} likelihood calls, "
        f"smallest ESS {min(each.ess for each in fit.estimates):.0f}, "
        f"largest R-hat {max(each.rhat for each in fit.estimates):.3f}, "
        f"log evidence {fit.metrics['log_evidence']:.2f}. {fit.message}",
        flush=True,
    )
    posterior = fit.groups["posterior"]
    draws = np.dstack([posterior[name].values for name in model.estimated])
    return np.array([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="`many-unknowns`, a catalog name or a model file")
    parser.add_argument("data", nargs="?", help="path or URL; its first dataset is fitted")
    parser.add_argument("--seed", type=int, default=0)
    settings = parser.parse_args()
    if settings.model == "many-unknowns":
        model, dataset = many_unknowns()
    elif settings.data:
        model = load_model(settings.model)
        dataset = read_datasets(settings.data, model)[0]
    else:
        parser.error("give the data to fit")
    smc, nuts = (moments(method, model, dataset, settings.seed) for method in ("smc", "nuts"))
    ratios = nuts[1] / smc[1]
    print(
        f"Means differ by at most {np.max(np.abs(nuts[0] - smc[0]) / smc[1]):.2f} sd; "
        f"the ratios of sds lie between {ratios.min():.2f} and {ratios.max():.2f}."
    )


if __name__ == "__main__":
    main()
