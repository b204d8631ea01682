"""A long table to the datasets that a model is fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from itertools import groupby, pairwise

import numpy as np

from switchray.data.checks import check_first_values, check_values
from switchray.data.dataset import Dataset, Series
from switchray.data.files import Source, read_table
from switchray.data.labels import numbered, read_labels, refuse_mixed_series
from switchray.data.numbers import read_numbers
from switchray.data.roles import Roles, data_rows, expected_names, find_roles
from switchray.data.table import Table, log, option
from switchray.data.times import DAY, Times, before_start, in_window, read_times
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

ONLY_LABEL = "1"  # of a table without a dataset column


def read_datasets(
    source: Source, model: Model, settings: TableSettings | None = None
) -> list[Dataset]:
    """The datasets of a file, URL or DataFrame, in their order there, checked for the model."""
    settings = settings or TableSettings()
    table = read_table(source, settings, expected_names(model, settings))
    roles = find_roles(table, model, settings)
    table = data_rows(table, roles)
    if roles.dataset:
        table = replace(table, datasets=read_labels(table, roles.dataset))
    times = read_times(table, roles.time, model, settings)

    inside = in_window(times, table, roles.time, settings)
    _warn_of_lost_datasets(table, inside)
    table, times = table.take(inside), times.take(inside)
    values = {
        name: read_numbers(table, column, settings.decimal) for name, column in roles.values.items()
    }
    if model.covariates:
        # A row with nothing but its time is an occasion that was skipped.
        filled = ~np.isnan(list(values.values())).all(axis=0)
        if filled.any():
            _warn_of_lost_datasets(table, filled)
            table, times = table.take(filled), times.take(filled)
            values = {name: column[filled] for name, column in values.items()}

    table.refuse(
        before_start(times, model),
        roles.time,
        f"is before the `start` of {model.source}; start the model earlier, or leave such rows "
        f"out with {option('window', 'FROM TO')}",
    )
    check_values(table, roles.values, values, model)
    return _split(table, roles, times, values, model, settings.replicates)


def _warn_of_lost_datasets(table: Table, kept: np.ndarray) -> None:
    if table.datasets is not None and (lost := set(table.datasets) - set(table.datasets[kept])):
        log.warning(
            f"{table.source}: no row is left of {len(lost)} dataset(s), such as `{min(lost)}`."
        )


def _split(
    table: Table,
    roles: Roles,
    times: Times,
    values: Mapping[str, np.ndarray],
    model: Model,
    replicates: bool,
) -> list[Dataset]:
    rows = len(table.lines)
    labels = np.full(rows, ONLY_LABEL, dtype=object) if table.datasets is None else table.datasets
    subjects = read_labels(table, roles.subject) if roles.subject else np.full(rows, "", object)
    datasets = numbered(labels)
    series = numbered(datasets * rows + numbered(subjects))
    if not replicates:
        refuse_mixed_series(table, series, times.values, roles.used)
    check_first_values(table, roles.values, values, series, model)
    elapsed, origins = _elapsed(times, datasets, model)

    order = np.lexsort((elapsed, series, datasets))
    edges = [0, *(np.flatnonzero(np.diff(series[order])) + 1), rows]
    pieces = [order[begin:end] for begin, end in pairwise(edges)]

    def one_series(piece: np.ndarray) -> Series:
        columns = {name: column[piece] for name, column in values.items()}
        return Series(elapsed[piece], columns, subjects[piece[0]], table.lines[piece])

    return [
        Dataset(label, tuple(map(one_series, group)), origin)
        for (label, group), origin in zip(
            groupby(pieces, key=lambda piece: labels[piece[0]]), origins, strict=True
        )
    ]


def _elapsed(
    times: Times, datasets: np.ndarray, model: Model
) -> tuple[np.ndarray, list[datetime | None]]:
    """Each row's time as the model counts it, and each dataset's origin."""
    count = datasets.max() + 1
    if isinstance(model.start, datetime):
        origins = np.full(count, times.local(model.start))
    elif times.are_dates:
        origins = np.full(count, times.values.max())
        np.minimum.at(origins, datasets, times.values)
    else:
        return times.values, [None] * count
    elapsed = (times.values - origins[datasets]) / DAY if times.are_dates else times.values
    return elapsed, origins.tolist()
