"""The time column: numbers or dates, the window, and the model's start."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone

import numpy as np

from switchray.data.cells.dates import is_date, is_time_of_day, read_dates
from switchray.data.cells.numbers import is_missing, is_number, read_numbers
from switchray.data.table import Table, log, option
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

DAY = np.timedelta64(1, "D")
_UNITS = {"day": "D", "hour": "h", "minute": "m"}
# Format -> the moment of its zero, and the milliseconds in its unit.
_EPOCHS = {
    "excel": ("1899-12-30", 86_400_000),
    "unix": ("1970-01-01", 1000),
    "unix-ms": ("1970-01-01", 1),
}
_RECENT_YEARS = {"excel": (25_569, 55_000), "unix": (9e8, 2.5e9), "unix-ms": (9e11, 2.5e12)}


@dataclass(frozen=True)
class Times:
    """Each row's time, as floats or as datetime64."""

    values: np.ndarray  # dates are all on the clock of `zone`, so that intervals are true
    as_written: np.ndarray  # dates are each on their own clock
    zone: timezone | None = None  # that of the earliest row

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    def take(self, rows: np.ndarray) -> Times:
        return Times(self.values[rows], self.as_written[rows], self.zone)

    def local(self, moment: datetime) -> np.datetime64:
        if moment.tzinfo and self.zone:
            moment = moment.astimezone(self.zone)
        return np.datetime64(moment.replace(tzinfo=None), "us")


def uses_dates(model: Model) -> bool:
    """Whether the model's start, or anything in it, is written as a date."""
    return model.has_dates or isinstance(model.start, datetime)


def read_times(table: Table, column: str, model: Model, settings: TableSettings) -> Times:
    """The times, refused if they are dates where the model counts in numbers, or the reverse."""
    if _holds_dates(table, column, settings):
        times = _from_dates(table, column, settings)
    else:
        numbers = read_numbers(table, column, settings.decimal)
        table.refuse(np.isnan(numbers), column, "is no time; fill it in or remove the row")
        times = _from_numbers(numbers, table, column, model, settings.date_format)
    if times.are_dates and isinstance(model.start, int | float):
        raise table.error(
            f"these are dates, but `start` in {model.source} is the number {model.start:g}; "
            "make it a date, or remove it to start at the first row",
            column,
        )
    if settings.time_resolution is None:
        return times
    if not times.are_dates:
        raise table.error(f"{option('time_resolution')} needs dates, not numbers", column)
    unit = f"datetime64[{_UNITS[settings.time_resolution]}]"
    written = times.as_written.astype(unit).astype("datetime64[us]")
    # A calendar day is one step long even when the clocks change.
    if settings.time_resolution == "day":
        return Times(written, written, times.zone)
    return Times(written + (times.values - times.as_written), written, times.zone)


def _holds_dates(table: Table, column: str, settings: TableSettings) -> bool:
    if settings.date_format in ("numbers", *_EPOCHS):
        return False
    cells = table.columns[column]
    sample = [cell for cell in cells[:: 1 + len(cells) // 50].tolist() if not is_missing(cell)]
    if sample and all(is_time_of_day(cell) or isinstance(cell, timedelta) for cell in sample):
        raise table.error(
            "times of day or durations alone have no unit; write them as numbers in the unit "
            "of the model's rates, or add a `date` column",
            column,
        )
    if settings.date_format:
        return True
    if 2 * sum(map(is_number, sample)) <= len(sample):
        return any(map(is_date, sample)) or (bool(sample) and not any(map(is_number, sample)))
    # 20200301 is a date, if every row is.
    return all(str(cell).strip()[:2] in ("19", "20") and is_date(cell) for cell in sample)


def _from_dates(table: Table, column: str, settings: TableSettings) -> Times:
    empty = np.array([is_missing(cell) for cell in table.columns[column]])
    table.refuse(empty, column, "is no date; fill it in or remove the row")
    dates = read_dates(table, column, settings.date_format)
    offsets = [moment.utcoffset() for moment in dates]
    zoned = np.array([offset is not None for offset in offsets])
    table.refuse(
        zoned != zoned[0], column, "differs from the first row: give all a time zone, or none"
    )
    if not zoned[0]:
        written = np.array(dates, dtype="datetime64[us]")
        return Times(written, written)
    written = np.array([moment.replace(tzinfo=None) for moment in dates], dtype="datetime64[us]")
    ahead = np.array(offsets, dtype="timedelta64[us]")
    earliest = ahead[np.argmin(written - ahead)]
    return Times(written - ahead + earliest, written, timezone(earliest.item()))


def _from_numbers(
    numbers: np.ndarray, table: Table, column: str, model: Model, date_format: str | None
) -> Times:
    if date_format in _EPOCHS:
        epoch, milliseconds = _EPOCHS[date_format]
        too_far = np.abs(numbers) > 2e13 / milliseconds
        table.refuse(too_far, column, f"is centuries away as a date in the `{date_format}` format")
        elapsed = np.round(numbers * milliseconds).astype("timedelta64[ms]")
        dates = np.datetime64(epoch, "us") + elapsed
        return Times(dates, dates)
    if uses_dates(model) and not isinstance(model.start, datetime):
        raise table.error(
            f"these are numbers, but {model.source} has dates in it; write dates here too, or give "
            f"the model a date as `start` and use {option('date_format', 'numbers')}",
            column,
        )
    serial = "date" in column.casefold() and numbers.min() > 10_000
    if date_format is None and (serial or uses_dates(model)):
        reason = f"{model.source} starts on a date" if uses_dates(model) else "may stand for dates"
        raise table.error(
            f"these are numbers, but {reason}; say what they count with {option('date_format')}: "
            "a spreadsheet's `excel` days, `unix` seconds, or the model's own `numbers`",
            column,
        )
    for name, (low, high) in _RECENT_YEARS.items():
        if date_format is None and low < numbers.min() and numbers.max() < high:
            log.warning(
                f"{table.place(column, None)}: these times count as plain numbers. If they are "
                f"dates, use {option('date_format', name)}; `numbers` there says they are not."
            )
    return Times(numbers, numbers)


def in_window(times: Times, table: Table, column: str, settings: TableSettings) -> np.ndarray:
    inside = np.ones(len(times.values), dtype=bool)
    for bound, within in zip(
        settings.window or (), (np.greater_equal, np.less_equal), strict=False
    ):
        if bound is None:
            continue
        if isinstance(bound, str) != times.are_dates:
            kind = "dates" if times.are_dates else "numbers"
            raise table.error(f"these are {kind}, so {option('window')} must be {kind}", column)
        inside &= within(*_comparable(times, bound))
    if not inside.any():
        first, last = (_shown(time) for time in (times.values.min(), times.values.max()))
        raise table.error(
            f"times run from {first} to {last}; none is in {option('window')}", column
        )
    return inside


def _comparable(times: Times, bound: float | str) -> tuple[np.ndarray, float | np.datetime64]:
    if not isinstance(bound, str):
        return times.values, bound
    try:
        return times.as_written.astype("datetime64[D]"), np.datetime64(date.fromisoformat(bound))
    except ValueError:
        moment = datetime.fromisoformat(bound)
        return times.values if moment.tzinfo else times.as_written, times.local(moment)


def before_start(times: Times, model: Model) -> np.ndarray:
    if isinstance(model.start, datetime):
        return times.values < (times.local(model.start) if times.are_dates else 0)
    if model.start is None:
        return np.zeros(len(times.values), dtype=bool)
    return times.values < model.start


def _shown(time: np.generic) -> str:
    return (
        str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"{time}"
    )
