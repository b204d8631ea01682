"""Small networks and datasets, written briefly."""

import numpy as np

from switchray.data.dataset import Dataset, Series
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset

METHODS = ["lla", "em", "em-gaussian", "em-poisson"]
CELLS = load_model("cell_differentiation")
TRUE_LOG_RATES = np.array([[5.30, 1.10, -0.11, -0.22, -0.22, -1.61]])


def network(states, reactions, rates, **more):
    """Every state is counted. A rate is a start value, or its whole entry."""
    parameters = {k: v if isinstance(v, dict | str) else {"start": v} for k, v in rates.items()}
    document = {"states": states, "reactions": reactions, "parameters": parameters}
    exact = {"likelihood": "filtered", "observations": {name: name for name in states}}
    return load_model(document | exact | more)


def series(times, subject="", **columns):
    arrays = {name: np.array(values, float) for name, values in columns.items()}
    return Series(np.array(times, float), arrays, subject)


def table(times, **columns):
    return Dataset("1", (series(times, **columns),))


def simulated(model, index=0, **settings):
    return simulate_dataset(model, SimulationSettings(**settings), 1, index)


def fit(method, model, dataset, **options):
    return choose_method({"name": method, **options}, model).fit(model, dataset, None)


def rates(fitted):
    return {each.label: each.estimate for each in fitted.estimates}


def log_rates(fitted):
    return np.log([each.estimate for each in fitted.estimates])


def row(fitted, label):
    return next(each for each in fitted.estimates if each.label == label)


WORKED = table(
    [0, 0.0286, 0.0624, 0.0933, 0.1187, 0.1525],
    A=[50, 51, 48, 43, 40, 47],
    B=[100, 100, 102, 97, 99, 97],
    C=[100, 104, 112, 126, 126, 130],
    D=[200, 203, 198, 196, 191, 182],
)
