from datetime import datetime

import pytest

from switchray.errors import InputError
from tests.data.tables import column, observing, read, times


def dated(*cells):
    return "date\ty\n" + "".join(f"{cell}\t{i}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "pattern",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%Y%m%d%H%M%S",
            "%d.%m.%Y",
            "%d.%m.%y",
            "%d/%m/%Y",
            "%m/%d/%Y",
        ),
        *("%m/%d/%y", "%d-%m-%Y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%d%b%Y"),
        *("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y-%m-%d %H:%M:%S UTC", "%Y年%m月%d日"),
    ],
)
def test_spellings_of_dates(tmp_path, pattern):
    days = [datetime(2020, 3, 1), datetime(2020, 3, 14), datetime(2020, 4, 2)]
    datasets = read(tmp_path, dated(*(day.strftime(pattern) for day in days)))
    assert (datasets[0].origin, times(datasets)) == (days[0], [0, 13, 32])


def test_day_or_month_first_is_never_guessed(tmp_path):
    content = dated("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r"row 2.*01 February 2024 or 02 January.*--date-format"):
        read(tmp_path, content)
    assert times(read(tmp_path, content, date_format="dmy")) == [0, 29]
    assert times(read(tmp_path, content, date_format="mdy")) == [0, 1]
    with pytest.raises(InputError, match="not a date like the others"):
        read(tmp_path, dated("13/02/2024", "02/14/2024"))


@pytest.mark.parametrize("spelling", ["13.01.{}", "13 January {}"])
def test_a_short_year_has_one_century_however_it_is_spelled(tmp_path, spelling):
    for years, span in (((70, 79), 3287), ((99, "01"), 731)):
        datasets = read(tmp_path, dated(*map(spelling.format, years)))
        assert (datasets[0].origin.year, times(datasets)) == (1900 + years[0], [0, span])
    with pytest.raises(InputError, match=r"row 2.*two centuries"):
        read(tmp_path, dated(*map(spelling.format, (68, 69))))


def test_serial_numbers_are_dates_only_on_request(tmp_path):
    with pytest.raises(InputError, match="--date-format"):
        read(tmp_path, dated(43891, 43892.5))
    for cells, name in (((43891, 43892.5), "excel"), ((1583020800, 1583150400), "unix")):
        datasets = read(tmp_path, dated(*cells), date_format=name)
        assert (datasets[0].origin, times(datasets)) == (datetime(2020, 3, 1), [0, 1.5])


def test_a_change_of_the_clocks_keeps_intervals_true_and_days_whole(tmp_path):
    content = dated("2020-03-28T18:00+01:00", "2020-03-29T18:00+02:00")
    assert times(read(tmp_path, content)) == [0, 23 / 24]
    assert times(read(tmp_path, content, time_resolution="day")) == [0, 1]
    with pytest.raises(InputError, match="time zone"):
        read(tmp_path, dated("2020-03-28T18:00+01:00", "2020-03-29T18:00"))


def test_date_and_time_of_day_in_two_columns(tmp_path):
    datasets = read(tmp_path, "Date,Time,y\n2020-03-01,06:00,1\n2020-03-02,18:00:00,2\n")
    assert (datasets[0].origin, times(datasets)) == (datetime(2020, 3, 1, 6), [0, 1.5])


def test_a_window_includes_the_whole_of_its_last_day_and_moves_the_origin(tmp_path):
    content = dated(*(f"2020-03-0{day} 18:00" for day in range(1, 6)))
    datasets = read(tmp_path, content, window=["2020-03-02", "2020-03-04"])
    assert (datasets[0].origin, column(datasets)) == (datetime(2020, 3, 2, 18), [1, 2, 3])
    assert column(read(tmp_path, content, window=[None, "2020-03-02T12:00"])) == [0]
    with pytest.raises(InputError, match="none is in"):
        read(tmp_path, content, window=["2021-01-01", None])
    with pytest.raises(InputError, match="must be dates"):
        read(tmp_path, content, window=[0, 3])


def test_cells_outside_the_window_do_not_matter(tmp_path):
    assert column(read(tmp_path, "t,y\n0,broken\n1,2\n2,3\n", window=[1, 1.5])) == [2]


def test_time_counts_from_the_models_start(tmp_path):
    model = observing("y", start="2020-03-01")
    assert times(read(tmp_path, dated("2020-03-03", "2020-03-02"), model)) == [1, 2]
    with pytest.raises(InputError, match=r"row 2.*before the `start`.*--window"):
        read(tmp_path, dated("2020-02-03"), model)
    with pytest.raises(InputError, match="is the number 0"):
        read(tmp_path, dated("2020-03-03"), observing("y", start=0))


def test_a_capital_t_beside_a_time_is_no_time(tmp_path):
    assert times(read(tmp_path, "T,Time,y\n21,0,1\n22,5,2\n")) == [0, 5]
