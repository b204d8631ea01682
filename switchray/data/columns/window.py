"""Which rows lie within the `window`, and after the model's `start`."""

from datetime import date, datetime

import numpy as np

from switchray.data.columns.times import Times
from switchray.data.table import Table, option
from switchray.spec.calendar import MONTHS_IN, parse_period
from switchray.spec.model import Model
from switchray.spec.table import TableSettings


def in_window(
    times: Times, table: Table, column: str, settings: TableSettings, is_dose: np.ndarray
) -> np.ndarray:
    """Which rows the window keeps. Doses before it stay, since they act on the rows within it."""
    inside = np.ones(len(times.values), dtype=bool)
    for bound, within, stays in zip(
        settings.window or (), (np.greater_equal, np.less_equal), (is_dose, False), strict=False
    ):
        if bound is None:
            continue
        if isinstance(bound, str) != times.are_dates:
            kind = "dates" if times.are_dates else "numbers"
            raise table.error(f"these are {kind}, so {option('window')} must be {kind}", column)
        inside &= within(*_comparable(times, bound)) | stays
    if settings.window and not (inside & ~is_dose).any():
        first, last = (_shown(time) for time in (times.values.min(), times.values.max()))
        raise table.error(
            f"times run from {first} to {last}; none is in {option('window')}", column
        )
    return inside


def _comparable(times: Times, bound: float | str) -> tuple[np.ndarray, float | np.datetime64]:
    if not isinstance(bound, str):
        return times.values, bound
    if period := parse_period(bound):
        months, first = times.as_written.astype("datetime64[M]"), np.datetime64(period.start, "M")
        return months - (months - first).astype(int) % MONTHS_IN[period.unit], first
    try:
        return times.as_written.astype("datetime64[D]"), np.datetime64(date.fromisoformat(bound))
    except ValueError:
        moment = datetime.fromisoformat(bound)
        return times.values if moment.tzinfo else times.as_written, times.local(moment)


def check_start(times: Times, table: Table, column: str, model: Model, is_dose: np.ndarray) -> None:
    """Refuse rows and doses that come before the model's `start`."""
    if model.start is None:
        return
    if isinstance(model.start, datetime):
        early = times.values < (times.local(model.start) if times.are_dates else 0)
    else:
        early = times.values < model.start
    message = f"is before the `start` of {model.source}; start the model earlier"
    table.refuse(early & is_dose, column, f"{message}, or remove this dose")
    table.refuse(
        early, column, f"{message}, or leave such rows out with {option('window', 'FROM TO')}"
    )


def _shown(time: np.generic) -> str:
    return (
        str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"{time}"
    )
