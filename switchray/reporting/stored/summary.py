"""A tree's estimates as the rows that the plots of many fits take."""

import numpy as np
import pandas as pd
import xarray as xr

from switchray.methods.reporting import CONDITIONAL
from switchray.reporting.stored.fit_view import (
    dataset_labels,
    in_model_order,
    stored_model,
    variables,
)
from switchray.results.groups import stored_calendar
from switchray.results.tables import STATISTICS, comparable, date_columns
from switchray.spec.labels import base_name, table_name


def summary_of(tree: xr.DataTree) -> pd.DataFrame:
    """The rows of `summary.csv` that a cell's tree holds."""
    labels, truths = dataset_labels(tree), variables(tree, "truth")
    estimates, frames = variables(tree, "estimates"), []
    model, origins = stored_model(tree.attrs["model"]), variables(tree, "fits").get("origin")
    for name in in_model_order(list(estimates), model):
        values = estimates[name].set_dims(("dataset", "subject", "statistic")).values
        truth = truths.get(name, xr.Variable((), np.nan)).set_dims(("dataset", "subject")).values
        frame = pd.DataFrame(values.reshape(-1, len(STATISTICS)), columns=STATISTICS)
        subjects = range(values.shape[1]) if "subject" in estimates[name].dims else [None]
        frame["parameter"] = [
            table_name(name, None if s is None else str(s)) for s in subjects
        ] * len(labels)
        frame["dataset"] = np.repeat(labels, values.shape[1])
        frame["truth"] = np.broadcast_to(truth, values.shape[:2]).ravel()
        if (kinds := variables(tree, "fits").get("interval_kind")) is not None:
            frame["interval"] = np.repeat(kinds.values, values.shape[1])
        if origins is not None and base_name(name) in model.time_names:
            frame = frame.join(_dates(tree, values[..., 0]))
        frames.append(frame.dropna(subset="estimate"))
    if not frames:
        return pd.DataFrame(
            columns=["cell", "dataset", "parameter", *STATISTICS, "truth"], dtype=float
        )
    summary = pd.concat(frames, ignore_index=True).assign(cell=tree.attrs["cell"])
    if model.open_switching:
        for _, rows in summary.groupby("dataset"):
            named = rows.set_index("parameter")
            kept = comparable(dict(named["truth"]), dict(named["estimate"]))
            summary.loc[rows.index, "truth"] = rows["parameter"].map(kept)
    return summary


def has_conditional_intervals(summary: pd.DataFrame) -> bool:
    """Whether any of these rows has an interval that takes detected times of change as exact."""
    return "interval" in summary and bool((summary["interval"] == CONDITIONAL).any())


def _dates(tree: xr.DataTree, estimates: np.ndarray) -> pd.DataFrame:
    """The summary's columns of dates, for estimates [dataset, subject] of a time."""
    fits, rows = variables(tree, "fits"), []
    for index, times in enumerate(estimates):
        unit = fits["time_unit"][index].values if "time_unit" in fits else None
        calendar = stored_calendar(fits["origin"][index].values, unit)
        rows += [date_columns(calendar, {"estimate": time}) if calendar else {} for time in times]
    return pd.DataFrame(rows)
