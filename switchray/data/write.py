"""Datasets to the long table that they could have been read from."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from switchray.data.dataset import Dataset


def to_frame(datasets: Sequence[Dataset]) -> pd.DataFrame:
    """Columns `dataset`, `subject` if there are subjects, `time` or `date`, and the values."""
    parts = [(dataset, series) for dataset in datasets for series in dataset.series]
    lengths = [len(series.times) for _, series in parts]
    times = np.concatenate([series.times for _, series in parts])
    columns = {"dataset": np.repeat(np.array([d.label for d, _ in parts], object), lengths)}
    if any(series.subject for _, series in parts):
        columns["subject"] = np.repeat(np.array([s.subject for _, s in parts], object), lengths)
    if datasets[0].origin is None:
        columns["time"] = times
    else:
        dates = [d.calendar.dates(series.times) for d, series in parts if d.calendar]
        columns["date"] = np.concatenate(dates)
    for name in parts[0][1].columns:
        columns[name] = np.concatenate([series.columns[name] for _, series in parts])
    return pd.DataFrame(columns)
