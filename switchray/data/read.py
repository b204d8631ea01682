"""A long table to the datasets that a model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import groupby

import numpy as np

from switchray.data.cells.labels import numbered, read_labels
from switchray.data.cells.measurements import read_measurements
from switchray.data.columns.checks import check_first_values, check_values
from switchray.data.columns.covariates import filled
from switchray.data.columns.hidden_series import check_one_series
from switchray.data.columns.remarks import data_rows
from switchray.data.columns.roles import Roles, expected_names, find_roles
from switchray.data.columns.times import DAY, Times, before_start, in_window, read_times
from switchray.data.dataset import Dataset, Series
from switchray.data.files.load import Source, read_table
from switchray.data.table import Table, log, option
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

ONLY_LABEL = "1"  # of a table without a dataset column


@dataclass(frozen=True, eq=False)
class _Rows:
    table: Table
    times: Times
    labels: np.ndarray
    subjects: np.ndarray
    values: dict[str, np.ndarray]

    @cached_property
    def datasets(self) -> np.ndarray:
        return numbered(self.labels)

    @cached_property
    def series(self) -> np.ndarray:
        return numbered(self.datasets * len(self.labels) + numbered(self.subjects))

    def take(self, kept: np.ndarray) -> _Rows:
        if kept.all():
            return self
        if lost := set(self.labels) - set(self.labels[kept]):
            log.warning(
                f"{self.table.source}: no row is left of {len(lost)} dataset(s), "
                f"such as `{min(lost)}`."
            )
        table, times = self.table.take(kept), self.times.take(kept)
        values = {name: column[kept] for name, column in self.values.items()}
        return _Rows(table, times, self.labels[kept], self.subjects[kept], values)


def read_datasets(
    source: Source, model: Model, settings: TableSettings | None = None
) -> list[Dataset]:
    """The datasets of a file, URL or DataFrame, in their order there, checked for the model."""
    settings = settings or TableSettings()
    table = read_table(source, settings, expected_names(model, settings))
    roles = find_roles(table, model, settings)
    table = data_rows(table, roles, settings.replicates)
    everything = _labelled_rows(table, roles, model, settings)
    inside = in_window(everything.times, everything.table, roles.time, settings)
    rows = everything.take(inside)
    for name, column in roles.values.items():
        rows.values[name] = read_measurements(rows.table, column, settings)
    if not settings.replicates:
        check_one_series(rows.table, rows.series, rows.times.values, roles.used)
    if any(np.isnan(rows.values[name]).any() for name in model.covariates):
        rows = _with_covariates(rows, everything, inside, roles, model, settings)
    rows.table.refuse(
        before_start(rows.times, model),
        roles.time,
        f"is before the `start` of {model.source}; start the model earlier, or leave such rows "
        f"out with {option('window', 'FROM TO')}",
    )
    check_values(rows.table, roles.values, rows.values, model)
    check_first_values(rows.table, roles.values, rows.values, rows.series, model)
    return _split(rows, model)


def _labelled_rows(table: Table, roles: Roles, model: Model, settings: TableSettings) -> _Rows:
    labels, subjects = (
        read_labels(table, column) if column else np.full(len(table.lines), default, dtype=object)
        for column, default in ((roles.dataset, ONLY_LABEL), (roles.subject, ""))
    )
    table = replace(table, datasets=labels if roles.dataset else None)
    return _Rows(table, read_times(table, roles.time, model, settings), labels, subjects, {})


def _with_covariates(
    rows: _Rows,
    everything: _Rows,
    inside: np.ndarray,
    roles: Roles,
    model: Model,
    settings: TableSettings,
) -> _Rows:
    """Fill the gaps, from rows outside the window too."""
    blank = np.isnan(list(rows.values.values())).all(axis=0)
    times = everything.times.values.astype(float)
    for name, rule in model.covariates.items():
        column, given = roles.values[name], rows.values[name]
        if model.likelihood == "filtered":  # a guess would steer that row's update and switch
            message = "leaves a covariate without a value; fill it in or remove the row"
            rows.table.refuse(np.isnan(given) & ~blank, column, message)
        known = given if inside.all() else read_measurements(everything.table, column, settings)
        rows.values[name] = filled(known, times, everything.series, rule)[inside]
        if (gaps := np.isnan(given) & ~np.isnan(rows.values[name]) & ~blank).any():
            log.warning(
                f"{rows.table.source}: {gaps.sum()} empty cell(s) of the covariate `{column}`, "
                f"the first in row {rows.table.lines[gaps.argmax()]}, were filled by the model's "
                f"rule `{rule}`. If they mean 0, write 0."
            )
    # A row with nothing but its time is a skipped occasion, which needs no value.
    needless = blank & np.isnan([rows.values[name] for name in model.covariates]).any(axis=0)
    return rows if needless.all() else rows.take(np.asarray(~needless))


def _split(rows: _Rows, model: Model) -> list[Dataset]:
    elapsed, origins = _elapsed(rows.times, rows.datasets, model)
    order = np.lexsort((elapsed, rows.series, rows.datasets))
    pieces = np.split(order, np.flatnonzero(np.diff(rows.series[order])) + 1)

    def one_series(piece: np.ndarray) -> Series:
        columns = {name: column[piece] for name, column in rows.values.items()}
        return Series(elapsed[piece], columns, rows.subjects[piece[0]], rows.table.lines[piece])

    return [
        Dataset(label, tuple(map(one_series, group)), origin)
        for (label, group), origin in zip(
            groupby(pieces, key=lambda piece: str(rows.labels[piece[0]])), origins, strict=True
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
