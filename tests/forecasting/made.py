"""Fits made through the public API, and the rows of what is predicted from them."""

import warnings

import pandas as pd
import yaml

import switchray


def fit(model, method="mle", reading=None, **columns):
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(columns)
        return switchray.fit(yaml.safe_load(model), table, method, **(reading or {}))


def predict(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return switchray.predict(*arguments, **options)


def table(prediction, group="table", **wanted):
    rows = prediction[group].to_dataset().to_dataframe()
    return rows[(rows[list(wanted)] == list(wanted.values())).all(axis=1)]


def band(prediction, kind, variable, **wanted):
    """[lower, estimate or upper, time]"""
    rows = table(prediction, kind=kind, variable=variable, **wanted)
    return rows[["lower", "estimate", "upper"]].to_numpy().T


def draws(prediction, kind, variable):
    return prediction[kind][variable].isel(chain=0, dataset=0).values
