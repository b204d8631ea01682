import numpy as np
import pandas as pd

from switchray.studies.comparison import compare_cells

COLUMNS = ["cell", "dataset", "observations", "log_evidence", "bic", "bic_kind", "status"]


def compared(*rows):
    return compare_cells(pd.DataFrame(rows, columns=COLUMNS))


def test_evidence_is_summed_over_the_datasets_that_every_cell_has():
    ranking = compared(
        ("one", "1", "a", -10.0, np.nan, None, "ok"),
        ("one", "2", "b", -20.0, np.nan, None, "unreliable"),
        ("one", "3", "c", -99.0, np.nan, None, "ok"),
        ("two", "1", "a", -11.0, np.nan, None, "ok"),
        ("two", "2", "b", -15.0, np.nan, None, "ok"),
        ("two", "3", "c", np.nan, np.nan, None, "failed"),
    )
    shown = ranking[["cell", "datasets", "total", "behind", "best_in", "unreliable"]]
    assert shown.to_numpy().tolist() == [["two", 2, -26, 0, 1, 0], ["one", 2, -30, 4, 1, 1]]


def test_cells_that_saw_other_data_are_not_compared():
    rows = [
        ("one", "1", "a", -10.0, np.nan, None, "ok"),
        ("two", "1", "b", -9.0, np.nan, None, "ok"),
    ]
    assert compared(*rows).empty


def test_only_like_kinds_of_bic_are_compared_and_the_lowest_leads():
    ranking = compared(
        ("one", "1", "a", np.nan, 30.0, "filtered", "ok"),
        ("two", "1", "a", np.nan, 25.0, "filtered", "ok"),
        ("three", "1", "a", np.nan, 1.0, "other", "ok"),
    )
    assert ranking[["cell", "behind"]].to_numpy().tolist() == [["two", 0], ["one", 5]]
