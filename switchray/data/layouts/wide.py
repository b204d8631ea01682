"""Wide tables, with a column for each series or for each time, stacked into a long one."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice

import numpy as np

from switchray.data.cells.dates import is_date, parse_date
from switchray.data.cells.durations import parse_duration
from switchray.data.cells.labels import read_labels
from switchray.data.cells.measurements import is_measurement
from switchray.data.cells.numbers import is_missing, is_number
from switchray.data.columns.remarks import TOTALS, data_rows, skip_rows
from switchray.data.columns.roles import Roles, series_columns
from switchray.data.columns.time_columns import find_time, with_one_time_column
from switchray.data.layouts.plate import well_name
from switchray.data.table import Cells, Table, bare_name, check_size, log, option, quoted
from switchray.errors import did_you_mean
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

# What pandas and `table.from_columns` call a column without a heading, such as one of row numbers.
_NO_HEADING = re.compile(r"(column|Unnamed:) \d+")
_SAMPLED_ROWS = 200  # enough to tell a column of numbers from one of text
_LEAST_TIMES = 3  # headings that are times, before a table looks wide


def stacked(table: Table, model: Model, settings: TableSettings) -> tuple[Table, TableSettings]:
    """The long table, and the settings with which to read it."""
    if len(model.observed) != 1:
        raise table.error(
            f"{option('wide')} gives the values of one column, but {model.source} observes "
            f"{_listed(model.observed)}; give a long table, with a column for each"
        )
    if model.doses:
        raise table.error(f"{option('wide')} has no place for doses; use NONMEM's long layout")
    stack = _stack_times if settings.wide == "times" else _stack_series
    return stack(table, model, settings)


def wide_advice(table: Table, model: Model, settings: TableSettings) -> str:
    """What to add to a message about a missing column, where the table looks wide."""
    if len(model.observed) != 1:
        return ""
    if sum(_is_time(name, settings) for name in table.columns) >= _LEAST_TIMES:
        return f". If the headings are times, say so with {option('wide', 'times')}"
    if sum(_share_of_numbers(table, name, settings) >= 0.5 for name in table.columns) < 2:
        return ""
    return (
        f". If each column is one series of it, {option('wide', 'datasets')} fits each alone, "
        "and `--wide subjects` fits them together"
    )


def _stack_series(
    table: Table, model: Model, settings: TableSettings
) -> tuple[Table, TableSettings]:
    """A column for each dataset or subject. Its heading is its label."""
    role, other = ("dataset", "subject") if settings.wide == "datasets" else ("subject", "dataset")
    needed = [c for name in (*model.covariates, *model.group_columns) if (c := table.find(name))]
    label = getattr(settings, role) or role
    if found := table.find(label):
        raise table.error(
            f"the headings are the {role}s, so this column cannot be; use `--wide {other}s`, or "
            f"name it with {option(other, found)}",
            found,
        )
    # The other role's column may be in the layout, which is joined later.
    named = table.find(getattr(settings, other) or other)
    time = find_time(table, model, settings, needed, [named] if named else [])
    others = {*needed, *time.all, named}
    chosen = _series_columns(table, [c for c in table.columns if c not in others], settings)
    roles = Roles(time, None, named, {name: name for name in chosen}, {}, {})
    table, time_name = with_one_time_column(data_rows(table, roles, settings.replicates), time)

    rows = np.tile(np.arange(len(table.lines)), len(chosen))
    headings = np.repeat(np.array(chosen, object), len(table.lines))
    kept = [
        name
        for name in table.columns
        if name in (*needed, named, time_name)
        or (name not in (*time.all, *chosen) and not _share_of_numbers(table, name, settings))
    ]
    long = _long(table, kept, rows, model.observed[0], _cells(table, chosen).T.ravel(), headings)
    changes = {"time": time_name, role: label}
    return long.with_cells(label, headings), settings.model_copy(update=changes)


def _stack_times(
    table: Table, model: Model, settings: TableSettings
) -> tuple[Table, TableSettings]:
    """A column for each time, and a row for each series."""
    chosen = _chosen(table, list(table.columns), settings.columns, lambda n: _is_time(n, settings))
    if not chosen:
        raise table.error(
            f"no heading is a time or a date, as {option('wide', 'times')} needs; give their "
            f"spelling with {option('date_format', 'PATTERN')}"
        )
    kept = [name for name in table.columns if name not in chosen and not _is_time(name, settings)]
    table = _rows_of_series(table, chosen, kept, model, settings)
    rows = np.repeat(np.arange(len(table.lines)), len(chosen))
    headings = np.tile(np.array(chosen, object), len(table.lines))
    long = _long(table, kept, rows, model.observed[0], _cells(table, chosen).ravel(), headings)
    times = np.tile(np.array([_time_text(name) for name in chosen], object), len(table.lines))
    name = "times in the header"
    in_header = Cells(headings, np.full(len(rows), table.header_line))
    return long.with_cells(name, times, in_header), settings.model_copy(update={"time": name})


def _rows_of_series(
    table: Table, chosen: list[str], kept: list[str], model: Model, settings: TableSettings
) -> Table:
    """Without remarks and totals, and with labels that tell the rows apart."""
    in_layout = {
        key: None
        for key in ("dataset", "subject")
        if settings.layout and not table.find(getattr(settings, key) or key)
    }
    found = series_columns(table, model, settings.model_copy(update=in_layout), chosen)
    columns = [name for name in found if name]
    has_values = np.array([any(map(is_measurement, row)) for row in _cells(table, chosen)])
    first = table.columns[next(iter([*columns, *table.columns]))]
    skipped = ~has_values | [
        bare_name(str(cell)) in TOTALS | {bare_name(c) for c in columns} for cell in first
    ]
    if skipped.all():
        raise table.error("no row has numbers below the times; check the header")
    table = skip_rows(table, np.flatnonzero(skipped).tolist())
    for name in columns:
        table = table.with_cells(name, read_labels(table, name))
    labels = [
        tuple(table.columns[name][row] for name in columns) for row in range(len(table.lines))
    ]
    label, count = Counter(labels).most_common(1)[0]
    if count > 1 and not settings.replicates:
        alike = f"have the label {quoted(' / '.join(label))}" if label else "have no label"
        others = _listed([name for name in kept if name not in columns][:20])
        raise table.error(
            f"each row is a series, but {count} rows {alike}; name the columns that tell them "
            f"apart with {option('dataset', 'NAME')} or `--subject NAME`"
            f"{f', from {others}' * bool(others)}, or take them as one with `--replicates`",
            row=labels.index(label),
        )
    return table


def _series_columns(table: Table, free: list[str], settings: TableSettings) -> list[str]:
    shares = {name: _share_of_numbers(table, name, settings) for name in free}
    headed = {name for name in free if not _NO_HEADING.fullmatch(name)}
    # A well that is mostly `OVRFLW` must be refused for it, and not pass for a column of text.
    numeric = {n for n in headed if shares[n] >= 0.5 or (well_name(n) and not _is_empty(table, n))}
    chosen = _chosen(table, free, settings.columns, numeric.__contains__)
    if not chosen:
        raise table.error(f"no column of numbers is left for {option('wide')}; check the header")
    if settings.columns:
        return chosen
    choose = f"choose the columns with {option('columns', 'PATTERN')}"
    if mixed := [name for name in free if name in headed - numeric and shares[name]]:
        log.warning(
            f"{table.source}: left out `{mixed[0]}`, as it is mostly text; to be sure, {choose}."
        )
    if 0 < 2 * len(odd := [name for name in chosen if not well_name(name)]) < len(chosen):
        log.warning(
            f"{table.source}: {_listed(odd)} is no well, but is fitted like one; to leave it out, "
            f"{choose.replace('PATTERN', repr('[A-H]*'))}."
        )
    return chosen


def _chosen(
    table: Table, free: list[str], wanted: Sequence[str], suits: Callable[[str], bool]
) -> list[str]:
    """The columns that are named, and those that suit and match a pattern, in the table's order."""
    chosen = set() if wanted else set(filter(suits, free))
    split = (each for text in wanted for each in ([text] if text in free else text.split(",")))
    for pattern in map(str.strip, split):
        found = (
            [pattern]
            if pattern in free
            else [n for n in free if fnmatchcase(n, pattern) and suits(n)]
        )
        if not found:
            hint = did_you_mean(pattern, free)
            raise table.error(
                f"`{pattern}` in {option('columns')} names no column of values; {hint}"
            )
        chosen.update(found)
    if twice := sorted(table.repeated & chosen):
        raise table.error("more than one column has this heading; rename one", twice[0])
    return [name for name in free if name in chosen]


def _long(
    table: Table,
    kept: Collection[str],
    rows: np.ndarray,
    observed: str,
    values: np.ndarray,
    headings: np.ndarray,
) -> Table:
    """The `kept` columns at `rows`, beside the values that stood under `headings`."""
    check_size(table.source, len(rows), len(kept) + 2)
    long = replace(table, columns={name: table.columns[name] for name in kept}).take(rows)
    return long.with_cells(observed, values, Cells(headings, long.lines))


def _cells(table: Table, columns: Sequence[str]) -> np.ndarray:
    """[row, column]."""
    return np.column_stack([table.columns[name] for name in columns])


def _share_of_numbers(table: Table, column: str, settings: TableSettings) -> float:
    """Among the first cells that are not missing."""
    given = (c for c in table.columns[column] if not is_missing(c) and c not in settings.missing)
    sample = list(islice(given, _SAMPLED_ROWS))
    return sum(map(is_measurement, sample)) / max(len(sample), 1)


def _is_empty(table: Table, column: str) -> bool:
    return all(map(is_missing, table.columns[column]))


def _time_text(heading: str) -> str:
    """Without the X that R puts before a number, or the World Bank's `[YR1960]` behind it."""
    return re.sub(r"^X(?=\d)| \[YR\d+\]$", "", heading)


def _is_time(heading: str, settings: TableSettings) -> bool:
    text = _time_text(heading)
    if text[-1:].isalpha() and not any(map(str.isdigit, text)):
        return False  # `yes` and `no` would count as numbers
    is_moment = is_date(text) or parse_date(text, settings.date_format)
    return bool(is_number(text) or is_moment or parse_duration(text) is not None)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
