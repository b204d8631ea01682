"""Models and datasets written in a line or two."""

import numpy as np
import yaml

from switchray.data.dataset import Dataset, Series
from switchray.likelihood.problem import Problem
from switchray.methods.table import choose_method
from switchray.spec.load import load_model


def model_of(text):
    return load_model(yaml.safe_load(text))


def series_of(times, subject="", **columns):
    arrays = {name: np.asarray(values, float) for name, values in columns.items()}
    return Series(np.asarray(times, float), arrays, subject)


def dataset_of(times, **columns):
    return Dataset("1", (series_of(times, **columns),))


def log_likelihood(model, dataset, solver="lanes", substeps=8, **values):
    problem = Problem(model, dataset, solver, substeps)
    return problem.log_likelihood(np.array([[values[u.name] for u in problem.unknowns]]))[0]


def fitted(model, dataset, method="smc", seed=0, **options):
    chosen = choose_method({"name": method, **options}, model)
    return chosen.fit(model, dataset, np.random.default_rng(seed))


def draws(fit, name):
    return fit.groups["posterior"][name].values.ravel()
