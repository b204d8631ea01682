"""The calendar that turns dates into a model's time, and back.

Time counts from an origin, in a unit. Seconds to weeks have a fixed length. Months, quarters and
years count as equal steps: a date's position is its month plus the share of that month gone by.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

TimeUnit = Literal["second", "minute", "hour", "day", "week", "month", "quarter", "year"]

SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}

_MOMENT = "datetime64[us]"
_FURTHEST_DAYS = 3_000_000  # from an origin; beyond it lies no year of four digits
_DAYS_IN_MONTH = 365.25 / 12


@dataclass(frozen=True)
class Calendar:
    """Time 0 is at `origin`, and time 1 is one `unit` later."""

    origin: datetime
    unit: TimeUnit = "day"

    @property
    def unit_in_days(self) -> float:
        """The unit's length; the mean length for months, quarters and years."""
        if self.unit in MONTHS_IN:
            return MONTHS_IN[self.unit] * _DAYS_IN_MONTH
        return SECONDS_IN[self.unit] / SECONDS_IN["day"]

    def times(self, dates: ArrayLike) -> np.ndarray:
        """The times of an array of datetime64."""
        dates = np.asarray(dates, _MOMENT)
        if self.unit in MONTHS_IN:
            return (_to_months(dates) - _to_months(self._start)) / MONTHS_IN[self.unit]
        return np.asarray((dates - self._start) / np.timedelta64(SECONDS_IN[self.unit], "s"))

    def time(self, date: datetime) -> float:
        """The time of one date."""
        return float(self.times(np.datetime64(date.replace(tzinfo=None))))

    def dates(self, times: ArrayLike) -> np.ndarray:
        """The datetime64 of an array of times; NaT for NaN and for what is beyond all dates."""
        times = np.asarray(times, float)
        known = np.abs(times) < _FURTHEST_DAYS / self.unit_in_days
        times = np.where(known, times, 0.0)
        if self.unit in MONTHS_IN:
            dates = _from_months(_to_months(self._start) + times * MONTHS_IN[self.unit])
        else:
            microseconds = np.round(times * (SECONDS_IN[self.unit] * 1e6))
            dates = self._start + microseconds.astype("timedelta64[us]")
        return np.where(known, dates, np.datetime64("NaT", "us"))

    def date(self, time: float) -> datetime | None:
        """The date of one time; None outside the years 1 to 9999."""
        date = self.dates(time).item()
        return date if isinstance(date, datetime) else None

    def label(self, time: float) -> str:
        """A time as its users write it: `1984Q1`, `1995-01`, `2020-03-01` or `2020-03-01 14:30`."""
        date = self.date(time)
        if date is None:
            return f"time {time:.10g}"
        if self.unit in MONTHS_IN:
            return period_name(date, self.unit)
        rounded = (date + timedelta(milliseconds=500)).isoformat(" ", "seconds")
        return rounded.removesuffix(" 00:00:00").removesuffix(":00")

    @property
    def _start(self) -> np.ndarray:
        return np.asarray(np.datetime64(self.origin.replace(tzinfo=None), "us"))


def period_name(date: datetime, unit: TimeUnit) -> str:
    """The month, quarter or year that holds the date: `1995-01`, `1984Q1` or `1984`."""
    within = {"month": f"-{date.month:02}", "quarter": f"Q{(date.month + 2) // 3}", "year": ""}
    return f"{date.year:04}{within[unit]}"


def _to_months(dates: np.ndarray) -> np.ndarray:
    """Months since January 1970, with the share of the last one that has gone by."""
    months = dates.astype("datetime64[M]")
    first, following = months.astype(_MOMENT), (months + 1).astype(_MOMENT)
    return np.asarray(months.astype(np.int64) + (dates - first) / (following - first))


def _from_months(months: np.ndarray) -> np.ndarray:
    """The inverse of `_to_months`, to the second, so that three thirds of a quarter are whole."""
    whole = np.floor(months).astype(np.int64).astype("datetime64[M]")
    first, following = whole.astype("datetime64[s]"), (whole + 1).astype("datetime64[s]")
    seconds = np.round((months - np.floor(months)) * (following - first).astype(float))
    return cast(np.ndarray, (first + seconds.astype("timedelta64[s]")).astype(_MOMENT))
