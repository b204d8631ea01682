"""Weeks, months, quarters and durations."""

from datetime import datetime

import pandas as pd
import pytest
from pydantic import ValidationError

from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings
from tests.data.tables import observing, read, times

AUTOREGRESSION = {
    "likelihood": "filtered",
    "states": {"x": "Normal(0, 1)"},
    "updates": {"x": "phi * x"},
    "process_noise": {"x": 1},
    "parameters": {"phi": "Uniform(-1, 1)"},
    "observations": {"y": "x"},
}


def table(header, *rows):
    return f"{header},y\n" + "".join(f"{row},1\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        (table("period", "1959Q4", "1960Q1", "1960Q3"), "quarter"),
        (table("date", "Q4 1959", "Q1 1960", "Q3 1960"), "quarter"),
        (table("Year,Quarter", "1959.0,4.0", "1960,I", "1960,Q3"), "quarter"),
        (table("date", "1959-10-01", "1960-01-01", "1960-07-01"), "quarter"),
        (table("date", "1959-12-31", "1960-03-31", "1960-09-30"), "quarter"),
        (table("Date", "1959M10", "1959M11", "1960M01"), "month"),
        (table("Year,Month", "1959,Oct", "1959,11", "1960,January"), "month"),
        (table("date", "1959-10-30", "1959-11-30", "1960-01-29"), "month"),
    ],
)
def test_months_and_quarters_are_equal_steps(tmp_path, content, unit):
    datasets = read(tmp_path, content, time_unit=unit)
    assert (datasets[0].origin, times(datasets)) == (datetime(1959, 10, 1), [0, 1, 3])
    assert datasets[0].time_label(1) == {"quarter": "1960Q1", "month": "1959-11"}[unit]


def test_one_date_moves_only_from_the_end_of_its_month(tmp_path):
    for day, moved in ((31, 1), (15, 15)):
        datasets = read(tmp_path, table("date", f"2010-01-{day}"), time_unit="month")
        assert datasets[0].origin == datetime(2010, 1, moved)


def test_a_period_is_one_step_of_updates_and_else_counts_in_days(tmp_path, caplog):
    content = table("date", "1959Q4", "1960Q1", "1960Q2")
    assert times(read(tmp_path, content, load_model(AUTOREGRESSION))) == [0, 1, 2]
    assert not caplog.text
    assert times(read(tmp_path, content)) == [0, 92, 183]
    assert "--time-unit quarter" in caplog.text


@pytest.mark.parametrize(("months", "unit"), [(1, "month"), (3, "quarter")])
@pytest.mark.parametrize("step", [{}, {"step": 30}])
def test_updates_on_unequal_dates_name_the_unit(months, unit, step):
    frame = pd.DataFrame({"y": 1.0}, pd.date_range("2000-01-01", periods=9, freq=f"{months}MS"))
    with pytest.raises(InputError, match=f"--time-unit {unit}"):
        read_datasets(frame, load_model(AUTOREGRESSION | step))
    datasets = read_datasets(frame, load_model(AUTOREGRESSION), TableSettings(time_unit=unit))
    assert times(datasets) == list(range(9))


def test_a_window_of_quarters(tmp_path):
    content = table("date", *(f"1959M{month:02}" for month in range(1, 13)))
    datasets = read(tmp_path, content, time_unit="month", window=["1959Q2", "1959Q3"])
    assert (datasets[0].origin, len(times(datasets))) == (datetime(1959, 4, 1), 6)


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (table("week", "2020-52", "2020-53", "2021-01"), {"date_format": "week"}),
        (table("week", "202052", "202053", "202101"), {"date_format": "week"}),
        (table("week", "2020-W52", "2020-W53", "2021-W01"), {}),
        (table("Year,Week", "2020,52", "2020,53", "2021,1"), {}),
        (table("Year,Week", "2020,52", "2020,53", "2021,1"), {"time": "Week"}),
        (table("Year,Week", "2020,52", "2020,53", "2021,1"), {"date_format": "week"}),
    ],
)
def test_weeks_run_on_across_the_new_year(tmp_path, content, settings):
    datasets = read(tmp_path, content, time_unit="week", **settings)
    assert (datasets[0].origin, times(datasets)) == (datetime(2020, 12, 21), [0, 1, 2])


def test_weeks_of_one_year_stay_numbers_if_they_are_named(tmp_path):
    assert times(read(tmp_path, table("Year,Week", "2020,7", "2020,9"), time="Week")) == [7, 9]


@pytest.mark.parametrize(
    ("cells", "pattern", "message"),
    [
        (("2020-41", "2020-42"), "%Y-%W", "row 3.*one date.*--date-format week"),
        (("2020 Mon", "2020 Tue"), "%Y %a", "row 3.*one date"),
        (("1.2.20 1 AM", "1.2.20 1 PM"), "%d.%m.%y %H %p", "row 3.*one date"),
        (("202053", "202101"), None, "--date-format week"),
        (("2020-11", "2020-41"), None, "--date-format week"),
        (("2021-52", "2021-53"), "week", "row 3.*ISO year and week"),
        (("Jan-02", "Feb-02"), None, "--date-format %b-%y"),
    ],
)
def test_no_part_of_a_date_is_dropped(tmp_path, cells, pattern, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, table("time", *cells), date_format=pattern)


def test_one_date_may_be_padded_or_not_and_a_minute_is_no_month(tmp_path):
    content = table("date", "1/2/20", "01/02/20")
    assert times(read(tmp_path, content, date_format="%d/%m/%y")) == [0, 0]
    with pytest.raises(ValidationError, match="write %m for the month"):
        TableSettings(date_format="%Y-%M-%d")


@pytest.mark.parametrize(
    ("cells", "unit", "expected"),
    [
        (("0:00:30", "29:15:00"), "minute", [0.5, 1755]),
        (("0:15", "25:30"), "hour", [0.25, 25.5]),
        (("59:30", "1:00:00"), "minute", [59.5, 60]),
        (("23:45", "24:00:00"), "hour", [23.75, 24]),
        (("0 days 12:00:00", "2 days 00:00:00"), "day", [0.5, 2]),
        (("0 days", "2 days"), None, [0, 2]),
    ],
)
def test_durations(tmp_path, cells, unit, expected):
    assert times(read(tmp_path, table("time", *cells), time_unit=unit)) == expected


def test_a_timedelta():
    frame = pd.DataFrame({"y": 1.0}, pd.to_timedelta([0, 90], "min"))
    assert times(read_datasets(frame, observing("y"), TableSettings(time_unit="hour"))) == [0, 1.5]


def test_a_clock_that_passes_midnight_is_no_duration(tmp_path):
    with pytest.raises(InputError, match=r"row 5.*midnight"):
        read(tmp_path, table("time", "21:00", "22:00", "23:00", "0:00"), time_unit="hour")
