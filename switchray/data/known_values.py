"""Values that come with the data in a table of their own: truths, and times of change.

Such a table is long (`dataset,parameter,value`) or wide (`dataset` and a column for each
parameter). Without a `dataset` column its values hold for every dataset.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from math import isnan, nan

import numpy as np

from switchray.data.cells.dates import is_date, read_dates
from switchray.data.cells.labels import read_labels
from switchray.data.cells.numbers import is_missing, is_number, read_numbers
from switchray.data.dataset import Dataset
from switchray.data.files.load import Source, read_side_table
from switchray.data.table import Table, listed, log
from switchray.errors import InputError
from switchray.spec.calendar import Calendar
from switchray.spec.changes import change_parameters, with_most_changes
from switchray.spec.labels import base_name, count_name
from switchray.spec.model import Model
from switchray.spec.table import TableSettings


@dataclass(frozen=True)
class _Entry:
    name: str
    value: float | datetime
    column: str
    row: int


def with_truths(
    datasets: Sequence[Dataset],
    source: Source,
    settings: TableSettings,
    model: Model,
) -> list[Dataset]:
    """The datasets with their true values. A table with none of the model's names is refused."""
    known = _reported_names(model)
    table = _read(source, settings, ["truth", "value", "subject", *known])
    subject = table.find(settings.subject or "subject") or table.find("subject")
    if names := table.find("parameter"):
        column = _value_column(table, ("truth", "value"), "the true values")
        entries = _entries(table, column, read_labels(table, names).tolist(), settings)
    else:
        labels = {subject, _dataset_column(table, settings)}
        columns = {name: table.find(name, {*labels, *known} - {name}) for name in known}
        others = [c for c in table.columns if c not in {*labels, *columns.values()}]
        columns |= {c: c for c in others if all(map(_is_value, table.columns[c]))}
        entries = _wide_entries(table, columns, settings)
    if subject:
        subjects = read_labels(table, subject, may_be_empty=True)
        shared = {n for n, p in model.parameters.items() if not p.per_subject}
        entries = [
            replace(e, name=f"{e.name}[{subjects[e.row]}]")
            if subjects[e.row] and e.name not in shared and not e.name.endswith("]")
            else e
            for e in entries
        ]
    if not {base_name(entry.name) for entry in entries}.intersection(known):
        raise table.error(
            f"no value here is named like a parameter of {model.source}; give the table a column "
            "for each parameter, or the columns `parameter` and `truth`"
        )
    truths = _by_dataset(table, entries, datasets)
    return [replace(d, truth={**d.truth, **truths[d.label]}) for d in datasets]


def with_changepoints(
    datasets: Sequence[Dataset],
    source: Source,
    column: str | Mapping[str, str] | None,
    model: Model,
    settings: TableSettings | None = None,
) -> list[Dataset]:
    """The datasets with times of change. `column` holds the times, or names each one's column."""
    settings = settings or TableSettings()
    times = change_parameters(model)
    named = {} if column is None or isinstance(column, str) else dict(column)
    headings = [column] if isinstance(column, str) else ["time", "date", "value", "estimate"]
    table = _read(source, settings, [*times, *named.values(), *headings])
    if names := table.find("parameter"):
        wanted = np.isin(read_labels(table, names), times)
        if not wanted.any():
            raise table.error(f"no row is named {listed(times)}, as in {model.source}", names)
        table = table.take(wanted)
        values = _value_column(table, headings, "the times (`method.column` names another)")
        entries = _entries(table, values, read_labels(table, names).tolist(), settings)
    elif isinstance(column, str) and len(times) != 1:
        raise table.error(
            f"{model.source} has the times {listed(times)}, but `method.column` is one column; "
            f"give each its own, as in `column: {{{times[0]}: {column}, ...}}`"
        )
    else:
        named = {times[0]: column} if isinstance(column, str) else named
        purpose = f"for a time of {model.source} (`method.column` names another)"
        columns = {
            name: table.require(named.get(name, name), purpose)
            if name in named or name in model.parameters
            else table.find(name)  # an open schedule may have fewer changes than it allows
            for name in times
        }
        entries = _wide_entries(table, columns, settings)
    found = _by_dataset(table, entries, datasets)
    return [replace(dataset, changepoints=found[dataset.label]) for dataset in datasets]


def _read(source: Source, settings: TableSettings, expected: Collection[str]) -> Table:
    names = [settings.dataset or "dataset", "parameter", *expected]
    table = read_side_table(source, settings, names)
    column = _dataset_column(table, settings)
    return replace(table, datasets=read_labels(table, column)) if column else table


def _dataset_column(table: Table, settings: TableSettings) -> str | None:
    return table.find(settings.dataset or "dataset") or table.find("dataset")


def _reported_names(model: Model) -> list[str]:
    most = with_most_changes(model)
    return [*most.parameters, *model.derived, *(count_name(n) for n in model.open_switching)]


def _value_column(table: Table, names: Sequence[str], purpose: str) -> str:
    found = next(filter(None, map(table.find, names)), None)
    return found or table.require(names[0], f"for {purpose}")


def _is_value(cell: object) -> bool:
    return is_missing(cell) or is_number(cell) or is_date(cell)


def _wide_entries(
    table: Table, columns: Mapping[str, str | None], settings: TableSettings
) -> list[_Entry]:
    return [
        entry
        for name, column in columns.items()
        if column
        for entry in _entries(table, column, [name] * len(table.lines), settings)
    ]


def _entries(table: Table, column: str, names: list[str], settings: TableSettings) -> list[_Entry]:
    """A column's values, in which dates and numbers may be mixed."""
    dated = np.array([not is_number(c) and is_date(c) for c in table.columns[column]], dtype=bool)
    values = np.full(len(dated), nan, dtype=object)
    # The data's own settings only settle what this table leaves open: it may be saved differently.
    for rows, read, setting in (
        (~dated, read_numbers, settings.decimal),
        (dated, read_dates, settings.date_format),
    ):
        try:
            values[rows] = read(table.take(rows), column, None)
        except InputError:
            if setting is None:
                raise
            values[rows] = read(table.take(rows), column, setting)
    return [
        _Entry(name, value, column, row)
        for row, (name, value) in enumerate(zip(names, values, strict=True))
        if isinstance(value, datetime) or not isnan(value)
    ]


def _by_dataset(
    table: Table, entries: list[_Entry], datasets: Sequence[Dataset]
) -> dict[str, dict[str, float]]:
    known = {dataset.label: dataset for dataset in datasets}
    own = table.datasets
    if own is not None and (absent := sorted(known.keys() - set(own))):
        if len(absent) == len(known):
            raise table.error(
                f"no dataset here is one of the data's (`{own[0]}` here, `{absent[0]}` there); "
                "spell the labels alike"
            )
        log.warning(f"{table.source}: no row for {len(absent)} dataset(s), such as `{absent[0]}`.")
    found: dict[str, dict[str, float]] = {label: {} for label in known}
    for entry in entries:
        for label in known if own is None else known.keys() & {own[entry.row]}:
            value = _as_number(table, entry, known[label].calendar)
            if found[label].setdefault(entry.name, value) != value:
                raise table.error(
                    f"`{entry.name}` already has another value; keep one row for each "
                    "dataset, which a `dataset` column names",
                    entry.column,
                    entry.row,
                )
    return found


def _as_number(table: Table, entry: _Entry, calendar: Calendar | None) -> float:
    if not isinstance(entry.value, datetime):
        return float(entry.value)
    if calendar is None:
        message = "this is a date, but the data's times are numbers; write a number"
        raise table.error(message, entry.column, entry.row)
    return calendar.time(entry.value)
