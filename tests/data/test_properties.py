"""Whatever is saved, the reader gives it back or refuses it; it never misreads or crashes."""

import csv
import io
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from switchray.errors import InputError
from tests.data.tables import column, observing, read

MODEL = observing("y")
quick = settings(
    max_examples=200,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[*HealthCheck],
)
labels = st.text('ab07é#=<,;"\t /', max_size=5).map(str.strip).filter(bool)
numbers = st.floats(-1e12, 1e12) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def saved(rows, separator, **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    return text.getvalue()


@quick
@given(
    rows=st.lists(st.tuples(labels, numbers, st.none() | numbers), max_size=8),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Export, with a title\n\n"]),
)
def test_every_dialect_reads_back(
    folder, rows, separator, mark, quoting, line_end, encoding, title
):
    rows = [*rows, ("last", 0.5, 0.25)]  # which shows the decimal mark
    cells = [
        (label, *("" if x is None else repr(x).replace(".", mark) for x in values))
        for label, *values in rows
    ]
    text = saved(
        [("dataset", "t", "y"), *cells], separator, quoting=quoting, lineterminator=line_end
    )
    datasets = read(folder, (title + text).encode(encoding), MODEL)
    assert [each.label for each in datasets] == list(dict.fromkeys(row[0] for row in rows))
    for dataset in datasets:
        own = sorted((row[1:] for row in rows if row[0] == dataset.label), key=lambda row: row[0])
        [series] = dataset.series
        found = np.column_stack([series.times, series.columns["y"]])
        np.testing.assert_array_equal(found, np.array(own, float))


@quick
@given(st.lists(st.integers(0, 10**8), min_size=1), st.sampled_from(",.' "), st.integers(0, 3))
def test_grouped_digits_are_right_or_questioned(folder, values, gap, places):
    mark = "," if gap == "." else "."
    written = [f"{v / 10**places:,.{places}f}" for v in [*values, 987 * 10**places]]
    cells = [text.translate({ord(","): gap, ord("."): mark}) for text in written]
    try:
        found = column(read(folder, saved([("t", "y"), *enumerate(cells)], ";"), MODEL))
    except InputError as error:
        assert "--decimal" in str(error)
    else:
        assert found == [float(text.replace(",", "")) for text in written]


@quick
@given(
    st.dates(date(1970, 1, 1), date(2060, 1, 1)),
    st.lists(st.integers(0, 60), min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%y", "%y-%m-%d", "%y/%m/%d", "%d %b %y"]),
)
def test_dates_are_right_or_questioned(folder, first, offsets, pattern):
    days = [first + timedelta(offset) for offset in offsets]
    content = saved([("date", "y"), *((day.strftime(pattern), 1) for day in days)], ",")
    try:
        [dataset] = read(folder, content, MODEL)
    except InputError as error:
        assert "--date-format" in str(error)
    else:
        found = list(map(dataset.date, dataset.series[0].times))
        assert found == sorted(datetime(day.year, day.month, day.day) for day in days)


pieces = st.sampled_from(
    [
        *',;\t" \n\r.-#:/e\0',
        "1",
        "20",
        "2020-03-01",
        "12:30",
        "+01:00",
        "NA",
        "t",
        "y",
        "Mar",
        "Total",
    ]
)


@pytest.mark.slow
@settings(quick, max_examples=600)
@given(
    st.sampled_from([b"", b"t,y\n", b"date;y\n", b"t y\n", b"dataset,date,time,y,id\n"]),
    st.binary(max_size=40) | st.lists(pieces, max_size=30).map(lambda p: "".join(p).encode()),
)
def test_any_bytes_are_read_or_refused(folder, header, body):
    with suppress(InputError):
        for dataset in read(folder, header + body, MODEL):
            assert all(np.isfinite(series.times).all() for series in dataset.series)
