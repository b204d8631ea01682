"""Weeks, months and quarters: in one cell, in a column beside the year, or as one date each."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from switchray.data.cells.labels import as_labels, read_labels
from switchray.data.table import Table
from switchray.spec.calendar import MONTHS_IN, TimeUnit

# The parts of a date that may have a column beside the year's, with their least and last value.
PARTS = {
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 31),
    "hour": (0, 23),
    "minute": (0, 59),
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_YEAR_AND_WEEK = re.compile(r"(\d{4})(?:[-/_. ]?[Ww]|[-/_. ]|(?=\d\d$))(\d\d?)")
# The last working day of a month is at worst the 26th, in February, and at best the 31st.
_MOST_DAYS_APART = 5
_EARLIEST_MONTH_END = 26


def parse_week(text: str) -> datetime | None:
    """The Monday of an ISO year and week, such as `2020-41`, `2020W41` or `202041`."""
    if found := _YEAR_AND_WEEK.fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisocalendar(int(found[1]), int(found[2]), 1)
    return None


def part_numbers(cells: np.ndarray, part: str) -> np.ndarray:
    """Cells such as `3`, `Q3` or `March` as numbers; -1 for what is no such part of a date."""
    labels = as_labels(cells).tolist()
    numbers = {label: _part_number(label, part) for label in set(labels)}
    return np.array([numbers[label] for label in labels])


def joined_with_year(table: Table, year: str, parts: Mapping[str, str]) -> np.ndarray:
    """One cell for each row, such as `2002M01`, from the columns of the year and of the parts."""
    years = read_labels(table, year)
    unread = np.array([not re.fullmatch(r"[1-9]\d{3}", label) for label in years])
    table.refuse(unread, year, "is no year; write it with four digits")
    numbers = {part: part_numbers(table.columns[column], part) for part, column in parts.items()}
    for part, column in parts.items():
        message = "is no {}; write a number from {} to {}".format(part, *PARTS[part])
        table.refuse(numbers[part] < 0, column, message)
    rows = np.column_stack([years.astype(int), *numbers.values()]).tolist()
    cells = np.array([_one_cell(*parts, numbers=row) for row in rows], dtype=object)
    part = "week" if "week" in parts else "day"
    if part in parts:
        message = f"is no {'ISO ' * (part == 'week')}{part} of that year; correct it, or give dates"
        table.refuse(cells == "", parts[part], message)
    return cells


def period_starts(dates: np.ndarray, unit: TimeUnit) -> np.ndarray:
    """Dates that each stand for a month, moved to its start, so that their steps are equal.

    They do if all lie at about the same day of their months. Those at the ends of quarters or
    years, where that is the unit, move to the starts of these. Other dates stay as they are.
    """
    if unit not in MONTHS_IN or not one_date_a_month(dates):
        return dates
    months = dates.astype("datetime64[M]")
    into_period = months.astype(int) % MONTHS_IN[unit]
    are_ends = _day_of_month(dates).min() >= _EARLIEST_MONTH_END
    if are_ends and (into_period == MONTHS_IN[unit] - 1).all():
        months = months - into_period
    return months.astype(dates.dtype)


def one_date_a_month(dates: np.ndarray) -> bool:
    """Whether several dates each have a month to themselves, and about the same day of it."""
    distinct = np.unique(dates)
    months = np.unique(distinct.astype("datetime64[M]"))
    return 1 < len(months) == len(distinct) and np.ptp(_day_of_month(distinct)) <= _MOST_DAYS_APART


def _day_of_month(dates: np.ndarray) -> np.ndarray:
    return np.asarray(dates.astype("datetime64[D]") - dates.astype("datetime64[M]"), int) + 1


def _part_number(label: str, part: str) -> int:
    from dateutil.parser import parserinfo

    number: Any = None
    if digits := re.fullmatch(r"[^\d-]*(\d\d?)\D*", label, re.ASCII):
        number = int(digits[1])
    elif part == "month":
        number = parserinfo().month(label.removesuffix("."))
    elif part == "quarter":
        number = _ROMAN.get(label.lower())
    return number if number is not None and PARTS[part][0] <= number <= PARTS[part][1] else -1


def _one_cell(*parts: str, numbers: list[Any]) -> str:
    """Empty where there is no such date."""
    try:
        if "day" in parts:
            return datetime(*numbers).isoformat()
        if "week" in parts:
            return date.fromisocalendar(numbers[0], numbers[1], 1).isoformat()
    except ValueError:
        return ""
    return f"{numbers[0]}{'Q' if 'quarter' in parts else 'M'}{numbers[1]}"
