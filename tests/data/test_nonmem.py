from datetime import datetime

import pytest

from switchray.data.dataset import ABOVE, BELOW, MODELLED_DURATION
from switchray.data.write import to_frame
from switchray.errors import InputError
from tests.data.tables import column, dosing, observing, read, same, times

STUDY = """\
ID,TIME,AMT,DV,EVID,CMT,RATE,II,ADDL,SS,MDV
1,0,100,.,1,1,.,12,3,1,1
1,1,.,2.5,0,2,.,.,.,.,0
1,48,.,1,0,2,.,.,.,.,0
1,48,50,.,1,2,25,.,.,.,1
1,48,.,1.1,0,2,.,.,.,.,0
1,50,.,9,0,2,.,.,.,.,1
1,60,.,.,3,.,.,.,.,.,1
1,70,20,.,4,1,.,.,.,.,1
2,1,0,3,0,2,0,0,0,0,0
"""


def doses(datasets, field):
    return getattr(datasets[0].series[0].doses, field).tolist()


def test_records_become_doses_in_the_files_order(tmp_path):
    datasets = read(tmp_path, STUDY, dosing())
    assert datasets[0].subjects == ("1", "2")
    assert (times(datasets), column(datasets, "conc")) == ([1, 48, 48, 50], [2.5, 1, 1.1, None])
    expected = {
        "times": [0, 48, 60, 70],
        "rows_before": [0, 2, 4, 4],
        "amounts": [100, 50, 0, 20],
        "entries": [0, 1, 0, 0],
        "rates": [0, 25, 0, 0],
        "intervals": [12, 0, 0, 0],
        "additional": [3, 0, 0, 0],
        "steady_state": [1, 0, 0, 0],
        "resets": [False, False, True, True],
    }
    assert {field: doses(datasets, field) for field in expected} == expected
    assert datasets[0].series[1].doses is None


@pytest.mark.parametrize(
    "content",
    [
        STUDY.lower(),
        "#" + STUDY.replace(",", " "),
        STUDY.replace("DV,EVID", "conc,EVID"),
        STUDY.replace(",.", ",").replace(",", ";"),
        STUDY.replace(",.", ",-99"),
        STUDY.replace(",1,2,25", ",1,central,25"),
        STUDY + "#3,0,5,.,1,1,.,.,.,.,1\n",
    ],
)
def test_spellings_of_one_study(tmp_path, content):
    clean = read(tmp_path, STUDY, dosing())
    assert same(read(tmp_path, content, dosing(), missing=[-99]), clean)


def test_written_doses_read_back(tmp_path):
    datasets = read(tmp_path, STUDY.replace("2.5", "<0.5"), dosing())
    written = to_frame(datasets, dosing()).to_csv(index=False)
    assert same(read(tmp_path, written, dosing()), datasets)


def test_an_amount_alone_is_a_dose_into_the_first_entry(tmp_path, caplog):
    datasets = read(tmp_path, "ID,TIME,AMT,DV\n1,0,4,0.7\n1,1,.,2\n", dosing())
    assert (doses(datasets, "entries"), column(datasets, "conc")) == ([0], [2])
    assert "row 2: the value on a dose's row is ignored" in caplog.text


def test_a_modelled_duration_needs_one_in_the_model(tmp_path):
    content = "ID,TIME,AMT,RATE,DV\n1,0,4,-2,.\n1,1,.,.,2\n"
    timed = dosing(doses={"central": {"duration": "k"}})
    assert doses(read(tmp_path, content, timed), "rates") == [MODELLED_DURATION]
    with pytest.raises(InputError, match=r"column `RATE`, row 2.*add `duration` to `doses.depot`"):
        read(tmp_path, content, dosing())


def test_cens_counts_only_in_a_model_with_doses(tmp_path, caplog):
    content = "ID,TIME,AMT,DV,CENS\n1,0,4,.,0\n1,1,.,0.5,1\n1,2,.,2,0\n1,3,.,100,-1\n"
    series = read(tmp_path, content, dosing())[0].series[0]
    assert series.censoring["conc"].tolist() == [BELOW, 0, ABOVE]
    assert not caplog.text
    assert not read(tmp_path, content, observing("DV"))[0].series[0].censoring
    assert "column `CENS`, row 3: this is ignored" in caplog.text


def test_dvid_counts_or_names_the_observations(tmp_path):
    content = "ID,TIME,AMT,DV,DVID\n1,0,4,0,0\n1,1,0,2,{}\n1,2,0,44,{}\n"
    for kinds in ((1, 2), (1.0, 2.0), ("cp", "pca")):
        datasets = read(tmp_path, content.format(*kinds), dosing("cp", "pca"))
        assert (column(datasets, "cp"), column(datasets, "pca")) == ([2, None], [None, 44])
    assert column(read(tmp_path, content.format("cp", "pca"), dosing("cp")), "cp") == [2, None]
    with pytest.raises(InputError, match=r"row 4.*1 for `cp`, 2 for `pca`"):
        read(tmp_path, content.format(2, 3), dosing("cp", "pca"))


def test_a_covariate_that_changes_at_a_dose_changes_then(tmp_path):
    model = dosing(covariates=["WT"], observations={"conc": "Normal(central / WT, 1)"})
    content = "ID,TIME,AMT,DV,WT\n1,0,9,.,70\n1,5,.,2,70\n1,6,9,.,80\n1,7,.,3,80\n"
    datasets = read(tmp_path, content, model)
    assert (times(datasets), column(datasets, "WT")) == ([5, 6, 7], [70, 80, 80])
    assert datasets[0].series[0].doses.covariates["WT"].tolist() == [70, 80]


def test_doses_before_the_window_still_act(tmp_path):
    datasets = read(tmp_path, STUDY, dosing(), window=[40, 49])
    assert (times(datasets), doses(datasets, "times")) == ([48, 48], [0, 48])


def test_dates_count_from_the_first_dose(tmp_path):
    content = "ID,DATE,TIME,AMT,DV\n1,2020-01-01,08:00,9,.\n1,2020-01-02,9:30,.,2\n"
    datasets = read(tmp_path, content, dosing(), time_unit="hour")
    assert (datasets[0].origin, times(datasets)) == (datetime(2020, 1, 1, 8), [25.5])


def test_time_may_start_again_at_a_reset(tmp_path):
    content = "ID,TIME,AMT,DV,EVID\n1,0,9,.,1\n1,5,.,2,0\n1,0,9,.,4\n1,3,.,3,0\n"
    datasets = read(tmp_path, content, dosing())
    assert (times(datasets), doses(datasets, "times")) == ([5, 8], [0, 5])
    assert doses(datasets, "rows_before") == [0, 1]


def test_an_id_that_comes_back_is_told(tmp_path, caplog):
    read(tmp_path, "ID,TIME,AMT,DV\n" + "".join(f"{i},0,9,.\n{i},1,.,3\n" for i in "121"), dosing())
    assert "row 6: this ID came before" in caplog.text


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("AMT", "-1", "`AMT`, row 2: `-1` is negative"),
        ("AMT,EVID", "9,0", "`AMT`, row 2.*make EVID 1"),
        ("AMT,EVID", ".,1", "`AMT`, row 2.*fill it in"),
        ("AMT,EVID", "9,7", "`EVID`, row 2.*one of 0, 1, 2, 3, 4"),
        ("AMT,CMT", "9,3", r"`CMT`, row 2.*1 \(`depot`\), 2 \(`central`\)"),
        ("AMT,ADDL", "9,2", "`ADDL`, row 2.*no II"),
        ("AMT,SS", "9,1", "`SS`, row 2.*no II"),
        ("AMT,II,ADDL", "9,1,1e9", "`ADDL`, row 2.*100,000"),
        ("AMT,RATE", "9,-1", "`RATE`, row 2: `-1` is no rate"),
        ("AMT,RATE,SS", "0,5,1", "endless infusion"),
        ("AMT,CENS", "0,1", "`CENS`, row 2.*write the limit in DV"),
        ("DOSE", "9", "no column `AMT`"),
    ],
)
def test_a_wrong_record_is_refused_with_its_place(tmp_path, columns, cells, message):
    content = f"ID,TIME,DV,{columns}\n1,0,.,{cells}\n1,1,2{',.' * len(cells.split(','))}\n"
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(tmp_path, content, dosing())
