"""A tree's estimates as the rows that the plots of many fits take."""

import numpy as np
import pandas as pd
import xarray as xr

from switchray.reporting.stored.fit_view import (
    dataset_labels,
    in_model_order,
    stored_model,
    variables,
)
from switchray.results.groups import stored_calendar
from switchray.results.tables import STATISTICS, comparable, date_columns
from switchray.spec.labels import base_name, table_name

_COLUMNS = ["cell", "dataset", "parameter", *STATISTICS, "truth"]


def summary_of(tree: xr.DataTree) -> pd.DataFrame:
    """The rows of `summary.csv` that a cell's tree holds."""
    labels, truths = dataset_labels(tree), variables(tree, "truth")
    estimates, frames = variables(tree, "estimates"), []
    model, origins = stored_model(tree.attrs["model"]), variables(tree, "fits").get("origin")
    for name in in_model_order(list(estimates), model):
        values = estimates[name].set_dims(("dataset", "subject", "statistic")).values
        truth = truths.get(name, xr.Variable((), np.nan)).set_dims(("dataset", "subject")).values
        frame = pd.DataFrame(values.reshape(-1, len(STATISTICS)), columns=STATISTICS)
        by_subject = "subject" in estimates[name].dims
        frame["parameter"] = [table_name(name, s) for s in _subjects(tree)] if by_subject else name
        frame["dataset"] = np.repeat(labels, values.shape[1])
        frame["truth"] = np.broadcast_to(truth, values.shape[:2]).ravel()
        if (kinds := variables(tree, "fits").get("interval_kind")) is not None:
            frame["interval"] = np.repeat(kinds.values, values.shape[1])
        if origins is not None and base_name(name) in model.time_names:
            frame = frame.join(_dates(tree, values[..., 0]))
        frames.append(frame.dropna(subset="estimate"))
    if not frames:
        return pd.DataFrame(columns=_COLUMNS, dtype=float)
    summary = pd.concat(frames, ignore_index=True).assign(cell=tree.attrs["cell"])
    summary = summary[[*_COLUMNS, *summary.columns.drop(_COLUMNS)]]
    if model.open_switching:
        for _, rows in summary.groupby("dataset"):
            named = rows.set_index("parameter")
            kept = comparable(dict(named["truth"]), dict(named["estimate"]))
            summary.loc[rows.index, "truth"] = rows["parameter"].map(kept)
    return summary


def fits_of(tree: xr.DataTree) -> pd.DataFrame:
    """The rows of `fits.csv` that a cell's tree holds."""
    figures = {name: np.ravel(x.values).tolist() for name, x in variables(tree, "fits").items()}
    first = {"cell": tree.attrs["cell"], "dataset": dataset_labels(tree)}
    return pd.DataFrame(first | {name: figures[name] for name in ("status", "message")} | figures)


def _subjects(tree: xr.DataTree) -> list[str]:
    """The subjects' labels [dataset, subject], flattened."""
    coords = tree["estimates"].coords
    labels = coords["subject_label" if "subject_label" in coords else "subject"].variable
    sizes = {"dataset": len(dataset_labels(tree)), "subject": labels.sizes.get("subject", 1)}
    return [str(label) for label in labels.set_dims(sizes).values.ravel()]


def _dates(tree: xr.DataTree, estimates: np.ndarray) -> pd.DataFrame:
    """The summary's columns of dates, for estimates [dataset, subject] of a time."""
    fits, rows = variables(tree, "fits"), []
    for index, times in enumerate(estimates):
        unit = fits["time_unit"][index].values if "time_unit" in fits else None
        calendar = stored_calendar(fits["origin"][index].values, unit)
        rows += [date_columns(calendar, {"estimate": time}) if calendar else {} for time in times]
    return pd.DataFrame(rows)
