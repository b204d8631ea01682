"""`switchray.summary` and `switchray.report`."""

from pathlib import Path

import pandas as pd
import pytest

import switchray
from switchray.methods.result import Estimate, Fit
from tests.results.made_up import cell, dataset, finished, started, to_tree

COLUMNS = ["cell", "dataset", "parameter", "estimate", "sd", "lower", "upper", "truth"]


def test_the_summary_is_the_runs_table_and_follows_a_selection_of_its_tree(tmp_path):
    finished(tmp_path, [dataset("007"), dataset("7")])
    written = pd.read_csv(tmp_path / "summary.csv", dtype={"dataset": str})
    pd.testing.assert_frame_equal(switchray.summary(tmp_path), written, check_dtype=False)
    one = switchray.summary(switchray.load(tmp_path).sel(dataset="7"))
    pd.testing.assert_frame_equal(one, switchray.summary(tmp_path, dataset=7))
    assert set(one["dataset"]) == {"7"}
    assert switchray.summary(one, "fits")["status"].tolist() == ["ok", "ok"]
    with pytest.raises(switchray.InputError, match="did you mean `fits`"):
        switchray.summary(tmp_path, "fit")


@pytest.mark.parametrize("others", ["ab", "xy"], ids=["shared subjects", "own subjects"])
def test_a_fit_that_was_not_kept_has_the_same_rows(tmp_path, others):
    datasets = [dataset("1", (3, 3), "ab"), dataset("2", (3, 3), others)]
    fits = [
        (data, Fit([Estimate("k", i + j, subject=s) for j, s in enumerate(data.subjects)]))
        for i, data in enumerate(datasets)
    ]
    started(tmp_path, cell("12")).commit("smc", fits)
    tree = to_tree(cell("12"), fits)
    kept = switchray.summary(tmp_path)
    pd.testing.assert_frame_equal(
        switchray.summary(tree)[COLUMNS], kept[COLUMNS], check_dtype=False
    )
    assert switchray.summary(tree.sel(dataset="2"))["parameter"].tolist() == [
        f"k[{s}]" for s in others
    ]
    assert switchray.summary(tree, "fits", dataset="2")["status"].tolist() == ["ok"]
    with pytest.raises(switchray.InputError, match="out=FOLDER"):
        switchray.report(tree)


def test_the_report_is_written_where_the_command_would_write_it(tmp_path):
    folder = started(tmp_path, cell("ab"))
    folder.commit("smc", [(dataset("a"), Fit(failure="It blew up."))])
    assert Path(switchray.report(tmp_path, dataset="a")) == tmp_path / "report-a.html"
    page = switchray.report(switchray.load(tmp_path), tmp_path / "mine.html")
    assert "It blew up." in Path(page).read_text()
