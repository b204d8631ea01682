"""Wide and tidy tables, and a plate's layout: each must give what the clean long table gives."""

from datetime import time, timedelta

import openpyxl
import pandas as pd
import pytest

from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.spec.table import TableSettings
from tests.data.tables import by_group, column, observing, read, same, times

LONG = "well,time,y\nA1,0.25,0.1\nA1,24.5,0.2\nA1,29,0.5\nA2,0.25,0.3\nA2,24.5,0.4\nA2,29,0.6\n"
PLATE = """\
Software Version,3.1
Date,Friday,Time,noon
Time,1:05:58 PM

,Time,T° 600,A1,A2,A3,A4,A5,A6
,0:15:00,37.0,0.1,0.3,1,1,1,1
,24:30:00,37.0,0.2,0.4,1,1,1,1
,29:00:00,37.0,0.5,0.6,1,1,1,1
"""
EXPORTS = {
    "preamble": PLATE,
    "stopped early": PLATE + ",0:00:00,,,,,,,\n" * 2,
    "results below": PLATE + "\nResults\n,,1,2\n,A,1.2,1.3,Max V\n,,0.99,0.98,R-Squared\n",
    "days": "Time\tA1\tA2\n00:15:00\t0.1\t0.3\n1.00:30:00\t0.2\t0.4\n1.05:00:00\t0.5\t0.6\n\n~End",
    "seconds": "Cycle,Time [s],A1,A2\n1,900,0.1,0.3\n2,88200,0.2,0.4\n3,104400,0.5,0.6\n\n"
    "End Time:,10/16/2021 10:11:12\n",
}
ACROSS = {
    "words": "User: X,Run: 12\n\nwell,Content,0 h 15 min,24 h 30 min,29 h\n"
    "A1,a,0.1,0.2,0.5\nA2,b,0.3,0.4,0.6\n",
    "from R": "well,X0.25,X24.5,X29,Total\nA1,0.1,0.2,0.5,0.8\nA2,0.3,0.4,0.6,1.3\nMean,1,1,1,1\n",
    "unit first": "well,Hour 0.25,Hour 24.5,Hour 29\nA1,0.1,0.2,0.5\nA2,0.3,0.4,0.6\n",
}


@pytest.mark.parametrize("content", EXPORTS.values(), ids=EXPORTS)
@pytest.mark.parametrize("role", ["dataset", "subject"])
def test_a_column_for_each_well(tmp_path, content, role):
    wide = read(tmp_path, content, wide=f"{role}s", columns="A[12]", time_unit="hour")
    assert same(wide, read(tmp_path, LONG, **{role: "well"}))


@pytest.mark.parametrize("content", ACROSS.values(), ids=ACROSS)
def test_a_column_for_each_time(tmp_path, content):
    wide = read(tmp_path, content, wide="times", dataset="well", time_unit="hour")
    assert same(wide, read(tmp_path, LONG, dataset="well"))


def test_a_row_for_each_well_below_the_seconds(tmp_path):
    content = "Cycle Nr.,1,2,3\nTime [s],900,88200,104400\nTemp. [°C],37,37,37\n"
    content += "A1,0.1,0.2,0.5\nA2,0.3,0.4,0.6\n"
    wide = read(tmp_path, content, wide="times", dataset="Time [s]", time_unit="hour")
    assert same(wide, read(tmp_path, LONG, dataset="well"))


def test_a_spreadsheets_durations(tmp_path):
    book = openpyxl.Workbook()
    rows = [(time(0, 15), 0.1, 0.3), (timedelta(hours=24.5), 0.2, 0.4)]
    for row in [("Time", "A1", "A2"), *rows, (timedelta(hours=29), 0.5, 0.6)]:
        book.active.append(row)
    book.save(tmp_path / "plate.xlsx")
    settings = TableSettings(wide="datasets", time_unit="hour")
    wide = read_datasets(tmp_path / "plate.xlsx", observing("y"), settings)
    assert same(wide, read(tmp_path, LONG, dataset="well"))


def test_a_temperature_among_the_wells_is_told_unless_it_is_a_covariate(tmp_path, caplog):
    datasets = read(tmp_path, PLATE, wide="datasets", time_unit="hour")
    assert datasets[0].label == "T° 600"
    assert "`T° 600` will be fitted like the wells" in caplog.text
    model = observing("y", family="Normal(level * `T° 600`, 1)", covariates=["T° 600"])
    datasets = read(tmp_path, PLATE, model, wide="datasets", time_unit="hour")
    assert (datasets[0].label, column(datasets, "T° 600")) == ("A1", [37] * 3)


def test_dates_across_the_top(tmp_path):
    content = "State,Country,Lat,3/12/20,3/13/20,3/15/20\n,Aland,1.5,1,2,3\n,Bland,2.5,4,5,6\n"
    with pytest.raises(InputError, match="--wide times"):
        read(tmp_path, content)
    with pytest.raises(InputError, match=r"--dataset NAME.*`Country`"):
        read(tmp_path, content, wide="times")
    datasets = read(tmp_path, content, wide="times", dataset="Country")
    assert ([d.label for d in datasets], times(datasets)) == (["Aland", "Bland"], [0, 1, 3])


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (PLATE, {}, "--wide datasets"),
        (PLATE, {"wide": "datasets"}, "--time-unit"),
        (PLATE, {"wide": "datasets", "columns": "Z*"}, r"`Z\*` in `--columns`"),
        (PLATE + "\n,Time,T° GFP,A1,A2\n,0:15:40,37,9,9\n", {"wide": "datasets"}, "starts again"),
        ("t,A1,A2\n0,1,2\n1,3,OVRFLW\n", {"wide": "subjects"}, "column `A2`, row 3: `OVRFLW`"),
        ("t,WT,WT\n0,1,2\n", {"wide": "datasets"}, "`WT`: more than one column"),
        ("dataset,2020-12,2020-13\na,1,2\n", {"wide": "times"}, "`2020-13`.*--date-format"),
    ],
)
def test_a_wide_table_in_doubt_is_refused(tmp_path, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **settings)


@pytest.mark.parametrize(
    "layout",
    [
        "Well,Strain\nA02,ko\nA01,wt\nA03,\nB1,other\n",
        "Row;Column;strain\nA;1;wt\nA;2;ko\nA;3;\n",
        ",1,2,3\nA,wt,ko,\nB,,,\n",
        pd.DataFrame({"well": ["A1", "A2", "A3"], "strain": ["wt", "ko", None]}),
    ],
)
def test_a_layout_gives_each_well_its_strain(tmp_path, layout):
    model = by_group("strain")
    clean = "subject,t,y,strain\nA1,0,1,wt\nA1,1,2,wt\nA2,0,3,ko\nA2,1,4,ko\n"
    plate = pd.DataFrame({"t": [0, 1], "A1": [1, 2], "A2": [3, 4], "A3": [0, 0]})
    if isinstance(layout, str):
        (tmp_path / "layout.csv").write_text(layout)
        layout = tmp_path / "layout.csv"
    joined = read_datasets(plate, model, TableSettings(wide="subjects"), layout)
    assert same(joined, read(tmp_path, clean, model))


def test_a_layout_may_group_wells_into_datasets_and_must_know_each_well(tmp_path):
    (tmp_path / "layout.csv").write_text("well,strain\nA1,wt\nA2,ko\nA3,wt\n")
    settings = {"wide": "subjects", "dataset": "strain", "layout": str(tmp_path / "layout.csv")}
    datasets = read(tmp_path, "t,A1,A2,A3\n0,1,2,3\n", **settings)
    assert {d.label: d.subjects for d in datasets} == {"wt": ("A1", "A3"), "ko": ("A2",)}
    with pytest.raises(InputError, match=r"layout\.csv.*no row.*`A4`"):
        read(tmp_path, "t,A1,A4\n0,1,2\n", **settings)


def test_a_tidy_table_is_the_table_that_it_was_melted_from(tmp_path):
    model = observing("u", "v", family="Normal(level * x, 1)", covariates=["x"])
    clean = pd.DataFrame(
        {
            "subject": ["a", "a", "a", "b"],
            "time": [0, 1, 1, 0],
            "u": ["1", "2", "3", "<4"],
            "v": [5, None, None, 6],
            "x": [7, 8, 8, 9],
            "unused": list("pqrs"),
        }
    )
    for fixed in (["subject", "time"], ["subject", "time", "x"]):
        tidy = clean.melt(fixed).dropna()
        assert same(read(tmp_path, tidy.to_csv(index=False), model), read_datasets(clean, model))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,variable,value\n0,y,1\n0,z,2\n1,y,oops\n", "column `value`, row 4: `oops`"),
        ("time,variable,value\n0,yy,1\n", "no row is `y`"),
        ("time,species,count\n0,y,1\n", "rename `species` to `variable`"),
        ("id,time,variable,value\n1,0,y,1\n2,0,y,2\n1,1,y,1\n2,1,y,2\n", "--subject id"),
    ],
)
def test_a_tidy_table_in_doubt_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_heading_may_have_several_parts_in_brackets(tmp_path):
    assert column(read(tmp_path, "t,Y (source) (unit)\n0,3\n")) == [3]
