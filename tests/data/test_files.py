"""Files as people save them give what the clean file gives, or a message that says why not."""

import gzip
import threading
from datetime import date, datetime
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import openpyxl
import pandas as pd
import pytest

from switchray.data import table
from switchray.data.files import load
from switchray.data.fingerprint import fingerprint
from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.spec.table import TableSettings
from tests.data.tables import column, observing, plain, read

MODEL = observing("new_cases", "heat")
CLEAN = """dataset,date,new_cases,heat
Zürich,2020-03-01,12,1.5
Zürich,2020-03-14,1534,-0.25
Genève,2020-03-13,,1019.5
Genève,2020-03-15,7,3
"""
HEADER, *ROWS = CLEAN.splitlines()
EXPECTED = [
    ("Zürich", "", datetime(2020, 3, 1), [0, 13], {"new_cases": [12, 1534], "heat": [1.5, -0.25]}),
    ("Genève", "", datetime(2020, 3, 13), [0, 2], {"new_cases": [None, 7], "heat": [1019.5, 3]}),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows code page": CLEAN.encode("cp1252"),
    "Mac code page": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "padded with NUL": CLEAN.replace("Zürich", "Zürich\0\0"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1534", "1.534").replace("1019", "1.019"),
    "quoted decimal commas": CLEAN.replace("1534", "1.534")
    .replace("1.5\n", '"1,5"\n')
    .replace("-0.25", '"-0,25"')
    .replace("1019.5", '"1.019,5"'),
    "thousands spaces": EUROPEAN.replace("1534", "1\u202f534"),
    "thousands commas": CLEAN.replace("1534", '"1,534"'),
    "typographic minus": CLEAN.replace("-0.25", "\u22120.25"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "write.csv": "\n".join([f'"",{HEADER}', *(f'"{i}",{r}' for i, r in enumerate(ROWS))]),
    "write.table": "\n".join([HEADER, *(f'"{i}",{r}' for i, r in enumerate(ROWS))]),
    "title": 'Cases by "date, 2020\nsource,office\n\n' + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "units": "\n".join([HEADER, ",,people,°C", *ROWS]),
    "header twice": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "footer": CLEAN + "Total,,1553,1023.75\nSource: the office, 2020\n",
    "other headings": "\n".join(["Dataset, DATE ,New Cases,Heat (°C)", *ROWS]),
    "merged labels": CLEAN.replace("5\nZürich", "5\n").replace(
        "5\nGenève,2020-03-15", "5\n,2020-03-15"
    ),
    "trailing separator": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_like_the_clean_one(tmp_path, name):
    assert plain(read(tmp_path, SAVED[name], MODEL)) == EXPECTED


def test_parquet_and_frames_read_like_the_clean_file(tmp_path):
    clean = read(tmp_path, CLEAN, MODEL)
    frame = pd.read_csv(tmp_path / "data.csv", parse_dates=["date"])
    frame.to_parquet(tmp_path / "data.parquet")
    for source in (
        tmp_path / "data.parquet",
        frame,
        frame.convert_dtypes(),
        frame.set_index(["dataset", "date"]),
        frame.astype({"dataset": "category"}),
    ):
        datasets = read_datasets(source, MODEL)
        assert plain(datasets) == EXPECTED
        assert list(map(fingerprint, datasets)) == list(map(fingerprint, clean))
    assert fingerprint(read(tmp_path, CLEAN.replace("12", "13"), MODEL)[0]) != fingerprint(clean[0])


def test_single_precision_keeps_its_digits():
    frame = pd.DataFrame({"time": [0, 1], "y": [0.1, 0.3]}, dtype="float32")
    assert column(read_datasets(frame, observing("y"))) == [0.1, 0.3]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_with_the_columns(tmp_path):
    rows = [
        ["Zürich", date(2020, 3, 1), 12, 1.5],
        [None, date(2020, 3, 14), "1534", -0.25],
        ["Genève", date(2020, 3, 13), "#N/A", 1019.5],
        [None, "2020-03-15", 7, 3],
    ]
    data = [["A title"], [], HEADER.split(","), *rows]
    path = workbook(tmp_path / "a.xlsx", notes=[["About this file"]], data=data)
    assert plain(read_datasets(path, MODEL)) == EXPECTED


def test_a_workbook_with_two_fitting_sheets_asks(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["t", "y"], [0, 1]], b=[["t", "y"], [0, 2]])
    with pytest.raises(InputError, match="--sheet"):
        read_datasets(path, observing("y"))
    assert column(read_datasets(path, observing("y"), TableSettings(sheet="b"))) == [2]


def test_a_formula_without_its_result_is_not_taken_for_missing(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["t", "y"], [0, 1], [1, "=B2*2"]])
    with pytest.raises(InputError, match=r"row 3.*formula"):
        read_datasets(path, observing("y"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,y\n0,"1,234"\n1,987\n', r"row 2: `1,234` could be 1234 or 1.234.*--decimal"),
        ("t;y\n0;1.234\n1;987\n", "--decimal"),
        ("date;y\n01.03.2020;1.234\n02.03.2020;2.345\n", "--decimal"),
        ("t;y\n0;1,5\n1;2.5\n", "row 3.*one way"),
        ("t,y\n0,1,5\n1,2,5\n", "row 2: 3 cells"),
        ('t,y,note\n0,1,"a\n1,2,b\n2,3,c\n', "row 2: a quotation mark"),
        ("t,y\n0,1\n1,12 mg\n", "column `y`, row 3: `12 mg` is not a number"),
        ("t,y\n0,1\n,2\n", "row 3.*no time"),
        ("t,y\n0,1e999\n", "not finite"),
        ("t,y,y\n0,1,2\n", "more than one column"),
        ("t,why\n0,1\n", "no column `y`"),
        ("day,y\n0,1\n", "--time.*`day`"),
        ("t,y\n0,1\n\nt,z\n1,2\n", "row 4: a second table"),
        ("t,y\n0,1\n\nt,y\n0,2\n", "row 4: the header comes again.*--replicates"),
        ("date,y\nJan-20,1\n", "neither a number nor a known date.*--date-format"),
        ("t,y\n", "rows of data"),
        ("", "empty"),
        (b"PK\x03\x04broken", "not a readable"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(("mark", "value"), [(".", 1234), (",", 1.234)])
def test_the_option_settles_the_decimal_mark(tmp_path, mark, value):
    assert column(read(tmp_path, 't,y\n0,"1,234"\n', decimal=mark)) == [value]


@pytest.mark.parametrize(
    ("content", "values", "warning", "settings", "settled"),
    [
        ("t;y\n0;1.234\n", [1.234], "--decimal", {"decimal": ","}, [1234]),
        (
            't,y,z\n0,1.234,"1,5"\n1,987,2\n',
            [1234, 987],
            "--decimal",
            {"decimal": "."},
            [1.234, 987],
        ),
        ("t,y\n0,3\n1,-999\n", [3, -999], "--missing", {"missing": -999}, [3, None]),
        ("t,y\n0,3\n1,-\n", [3, None], "write 0", {"missing": ["-"]}, [3, None]),
        ("time,y\n44259.5,3\n", [3], "excel", {"date_format": "numbers"}, [3]),
    ],
)
def test_a_likely_reading_is_announced(
    tmp_path, caplog, content, values, warning, settings, settled
):
    assert column(read(tmp_path, content)) == values
    assert warning in caplog.text
    caplog.clear()
    assert column(read(tmp_path, content, **settings)) == settled
    assert not caplog.text


def test_a_guessed_code_page_is_announced_and_can_be_named(tmp_path, caplog):
    content = "dataset,t,y\nŁódź,0,1\n".encode("cp1250")
    read(tmp_path, content)
    assert "--encoding" in caplog.text
    assert read(tmp_path, content, encoding="cp1250")[0].label == "Łódź"


def test_a_row_of_sums_is_skipped_but_a_series_called_total_is_not(tmp_path, caplog):
    assert len(read(tmp_path, "dataset,t,y\na,1,1\na,2,2\nTotal,3,3\n")) == 1
    assert "Total" in caplog.text
    assert len(read(tmp_path, "dataset,t,y\na,1,1\na,2,2\nTotal,1,1\nTotal,2,2\n")) == 2


@pytest.mark.parametrize(
    ("module", "limit"),
    [(table, "MAX_ROWS"), (table, "MAX_COLUMNS"), (table, "MAX_CELLS"), (load, "MAX_BYTES")],
)
def test_a_table_past_a_limit_is_refused(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(InputError, match="more than 3"):
        read(tmp_path, CLEAN, MODEL)


def test_a_url_is_fetched_and_its_secrets_stay_out_of_messages(tmp_path):
    (tmp_path / "a.csv").write_bytes(CLEAN.encode())
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            assert plain(read_datasets(f"{address}/a.csv", MODEL)) == EXPECTED
            with pytest.raises(InputError, match=r"b\.csv: cannot be fetched") as error:
                read_datasets(f"{address}/b.csv?token=secret", MODEL)
        finally:
            server.shutdown()
    assert "secret" not in str(error.value)
