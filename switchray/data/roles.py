"""Which column is which, and which rows are data."""

import re
from dataclasses import dataclass, replace

import numpy as np

from switchray.data.dates import is_date, is_time_of_day, with_time_of_day
from switchray.data.numbers import is_missing, is_number
from switchray.data.table import Table, bare_name, log, option, quoted
from switchray.data.times import uses_dates
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

_TOTALS = {"total", "totals", "grand_total", "sum", "mean", "average"}


@dataclass(frozen=True)
class Roles:
    """The table's own names for the columns that are read."""

    time: str
    time_of_day: str | None  # where it has a column of its own, beside the date
    dataset: str | None
    subject: str | None
    values: dict[str, str]  # by the model's name: observed columns and covariates

    @property
    def used(self) -> set[str | None]:
        return {self.time, self.time_of_day, self.dataset, self.subject, *self.values.values()}


def expected_names(model: Model, settings: TableSettings) -> list[str]:
    times = [settings.time] if settings.time else ["time", "t", "date"]
    labels = [settings.dataset or "dataset", settings.subject or "subject"]
    return [*times, *labels, *model.observed, *model.covariates]


def find_roles(table: Table, model: Model, settings: TableSettings) -> Roles:
    needed = dict.fromkeys(model.covariates, "a covariate of")
    needed |= dict.fromkeys(model.observed, "observed by")
    values: dict[str, str] = {}
    for name, use in needed.items():
        taken = {*needed, *values.values()} - {name}
        values[name] = table.require(name, f"which is {use} {model.source}", taken)
    named = {
        key: table.require(name, f"which {option(key)} names")
        for key in ("time", "dataset", "subject")
        if (name := getattr(settings, key)) is not None
    }
    if len(set(named.values())) < len(named):
        raise table.error("time, dataset and subject must be different columns")
    used = {*values.values(), *named.values()}
    time = named.get("time") or _find_time(table, model, used)
    time, time_of_day = _date_and_clock(table, time, used)
    dataset, subject = (named.get(key) or table.find(key, used) for key in ("dataset", "subject"))
    return Roles(time, time_of_day, dataset, subject, values)


def _find_time(table: Table, model: Model, taken: set[str]) -> str:
    names = ("date", "time", "t") if uses_dates(model) else ("time", "t", "date")
    found = [column for name in names if (column := table.find(name, taken))]
    if not found and "time" in taken:
        return "time"  # it doubles as a covariate
    if not found:
        others = ", ".join(f"`{name}`" for name in list(table.columns)[:20] if name not in taken)
        raise table.error(
            f"no column is called `time`, `t` or `date`; name the time column with "
            f"{option('time', 'NAME')}" + (f", from {others}" if others else "")
        )
    # Beside any other candidate, a capital T is more likely a temperature.
    return min(found, key=lambda column: column.startswith("T") and bare_name(column) == "t")


def _date_and_clock(table: Table, time: str, taken: set[str]) -> tuple[str, str | None]:
    """Loggers write the day and the time of day in two columns."""
    middle = len(table.lines) // 2
    if is_time_of_day(table.columns[time][middle]):
        day = table.find("date", {*taken, time})
        return (day, time) if day else (time, None)
    clock = table.find("time", {*taken, time})
    return time, clock if clock and is_time_of_day(table.columns[clock][middle]) else None


def data_rows(table: Table, roles: Roles, replicates: bool) -> Table:
    """The table without its units, remarks, totals and repeated headers."""
    times = table.columns[roles.time]
    if times.dtype == object:
        doubtful = {cell for cell in set(times.tolist()) if not _begins_like_a_time(cell)}
        rows = [row for row, cell in enumerate(times) if cell in doubtful] if doubtful else []
    else:
        rows = np.flatnonzero(np.isnan(times)).tolist()
    # A footer may begin with a digit: `120 rows`.
    rows = sorted({*rows, *range(len(times))[-3:]})
    remarks = [row for row in rows if _is_remark(table, roles, row)]
    if not (replicates or roles.dataset or roles.subject):
        _refuse_stacked_series(table, roles, remarks)
    if texts := [(row, text) for row in remarks if (text := _first_text(table, row))]:
        log.warning(
            f"{table.source}: skipped {len(texts)} row(s) without data, such as row "
            f"{table.lines[texts[0][0]]}: {quoted(texts[0][1])}."
        )
    if len(remarks) == len(times):
        raise table.error("no row has a time and numbers; check the header", roles.time)
    table = table.take(np.delete(np.arange(len(times)), remarks))
    if roles.time_of_day is None:
        return table
    joined = map(with_time_of_day, table.columns[roles.time], table.columns[roles.time_of_day])
    return replace(table, columns={**table.columns, roles.time: np.array([*joined], dtype=object)})


def _begins_like_a_time(cell: object) -> bool:
    return not isinstance(cell, str) or cell[:1].isdigit()


def _is_remark(table: Table, roles: Roles, row: int) -> bool:
    time = table.columns[roles.time][row]
    if is_number(time) or is_date(time):
        return is_number(time) and _is_footer(table, roles, row)
    commented_out = re.match(r"#(?![A-Z/0]+[!?A]$|#)", str(time))  # unlike `#REF!` and `####`
    if commented_out or bare_name(_first_text(table, row)) in _TOTALS:
        return True
    cells = {name: table.columns[name][row] for name in roles.used if name}
    headings = set(map(bare_name, cells))
    moved = [bare_name(str(cell)) in headings - {bare_name(name)} for name, cell in cells.items()]
    if sum(moved) > 1:
        raise table.error("a second header, in another order; line the columns up", row=row)
    if _is_header(table, roles, row) and any(
        not is_missing(cells[name]) and bare_name(str(cells[name])) != bare_name(name)
        for name in roles.values.values()
    ):
        raise table.error("a second table, with other columns; keep one in each file", row=row)
    return not any(is_number(cells[name]) for name in roles.values.values() if name != roles.time)


def _is_header(table: Table, roles: Roles, row: int) -> bool:
    return bare_name(str(table.columns[roles.time][row])) == bare_name(roles.time)


def _refuse_stacked_series(table: Table, roles: Roles, remarks: list[int]) -> None:
    """Blocks that each have the header and the same times are series without a label."""
    times = table.columns[roles.time]
    row = next((row for row in remarks if _is_header(table, roles, row)), 0)
    if row and set(times[:row]).intersection(times[row:]).difference(times[remarks]):
        raise table.error(
            "the header comes again, and so do the times; name each block in a `dataset` or "
            f"`subject` column, or take them as one series with {option('replicates')}",
            row=row,
        )


def _is_footer(table: Table, roles: Roles, row: int) -> bool:
    """A row of sums, or `Source: office, 2020`. A series of such a name has more rows than one."""
    cells = next(iter(table.columns.values()))
    text = str(cells[row])
    has_values = any(is_number(table.columns[name][row]) for name in roles.values.values())
    begins_like_one = bare_name(text) in _TOTALS or (": " in text and not has_values)
    return begins_like_one and cells.tolist().count(cells[row]) == 1


def _first_text(table: Table, row: int) -> str:
    cells = (column[row] for column in table.columns.values())
    return next((str(cell) for cell in cells if not is_missing(cell)), "")
