"""Times in another unit than days, from the model's dates to the stored run and its words."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from matplotlib import dates
from typer.testing import CliRunner

from switchray import plot
from switchray.cli.main import app
from switchray.evaluation.scope import CALENDAR, Scope
from switchray.reporting.stored.fit_view import FitView
from switchray.reporting.stored.summary import summary_of
from switchray.reporting.text.answer import answer
from switchray.spec.calendar import Calendar, as_array
from switchray.spec.text.parse import parse_entry
from tests.results.made_up import cell, dataset, finished, fit, to_tree

QUARTERS = replace(dataset("a", origin=datetime(1959, 4, 1)), time_unit="quarter")


@pytest.mark.parametrize("unit", ["second", "hour", "day", "week", "month", "quarter", "year"])
def test_a_date_in_a_model_is_the_time_of_a_row_at_that_date(unit):
    calendar = Calendar(datetime(1959, 4, 1), unit)
    found = Scope({CALENDAR: as_array(calendar)}).evaluate(parse_entry('"1984-02-10 07:20"', ""))
    assert found == calendar.time(datetime(1984, 2, 10, 7, 20))


def test_quarters_are_stored_told_and_drawn_as_quarters():
    tree = to_tree(cell("a"), [(QUARTERS, fit(QUARTERS))])
    assert str(tree["observed_data"]["date"].values.ravel()[3]).startswith("1960-01-01T00:00:00")
    assert "in 1960Q2" in answer(FitView(tree))[0]
    assert summary_of(tree).set_index("parameter").loc["tau", "estimate_period"] == "1960Q2"
    (line,) = (each for each in plot.data(tree).axes[0].lines if each.get_label() == "data")
    assert np.array_equal(line.get_xdata()[:2], dates.datestr2num(["1959-04-01", "1959-07-01"]))


def test_the_summary_prints_quarters(tmp_path):
    finished(tmp_path, [QUARTERS])
    printed = " ".join(CliRunner().invoke(app, ["summary", str(tmp_path)]).stdout.split())
    assert "tau 1960Q2 0.17 quarters 1960Q2 1960Q2" in printed
