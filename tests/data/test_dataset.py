from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from switchray.data.dataset import Dataset, Doses, Series
from switchray.data.fingerprint import fingerprint
from switchray.spec.calendar import Calendar

# A trough sample before the dose at time 1, and another sample after it.
DOSE = Doses(*(np.array([x]) for x in (1.0, 2, 100.0, 0, 0.0, 0.0, 0, 0, False)))
SERIES = Series(
    np.array([0.0, 1, 1, 3]),
    {"y": np.array([0.5, 2, 3, 4]), "x": np.array([5.0, 6, 7, 8])},
    censoring={"y": np.array([-1, 0, 0, 1])},
    labels={"weekday": np.array(["Sun", "Mon", "Mon", "Wed"], dtype=object)},
    doses=DOSE,
)


def test_taking_rows_keeps_a_dose_in_its_place():
    taken = SERIES.take(np.array([False, True, True, True]))
    assert taken.doses.rows_before.tolist() == [1]
    assert taken.censoring["y"].tolist() == [0, 0, 1]
    assert taken.labels["weekday"].tolist() == ["Mon", "Mon", "Wed"]


def test_new_rows_observe_nothing_and_have_their_own_weekday():
    longer = SERIES.extended(np.array([4, 0.5, 1]), ["x"], Calendar(datetime(2020, 3, 1)))
    assert longer.times.tolist() == [0, 0.5, 1, 1, 1, 3, 4]
    np.testing.assert_equal(longer.columns["y"], [0.5, np.nan, 2, 3, np.nan, 4, np.nan])
    assert longer.columns["x"].tolist() == [5, 5, 6, 7, 7, 8, 8]
    assert longer.censoring["y"].tolist() == [-1, 0, 0, 0, 0, 1, 0]
    assert longer.labels["weekday"][-1] == "Thu"
    assert longer.doses.rows_before.tolist() == [3]


def test_everything_that_a_fit_sees_enters_the_fingerprint():
    changes = [{}, {"censoring": {}}, {"labels": {}}, {"doses": None}]
    changes += [{"doses": replace(DOSE, rows_before=np.array([1]))}]
    datasets = [Dataset("1", (replace(SERIES, **change),)) for change in changes]
    dated = replace(datasets[0], origin=datetime(2020, 3, 1))
    datasets += [dated, replace(dated, time_unit="week")]
    assert len(set(map(fingerprint, datasets))) == len(datasets)


@pytest.mark.parametrize(
    ("unit", "date", "time", "label"),
    [
        ("hour", datetime(1959, 4, 2, 0, 30), 24.5, "1959-04-02 00:30"),
        ("day", datetime(1959, 5, 1), 30, "1959-05-01"),
        ("week", datetime(1959, 4, 15), 2, "1959-04-15"),
        ("month", datetime(1960, 2, 15, 12), 10.5, "1960-02"),
        ("quarter", datetime(1984, 1, 1), 99, "1984Q1"),
        ("year", datetime(1958, 8, 1), -2 / 3, "1958"),
    ],
)
def test_a_calendar_turns_dates_into_times_and_back(unit, date, time, label):
    calendar = Calendar(datetime(1959, 4, 1), unit)
    assert (calendar.time(date), calendar.date(time), calendar.label(time)) == (time, date, label)
    assert calendar.date(1e300) is calendar.date(np.nan) is None
