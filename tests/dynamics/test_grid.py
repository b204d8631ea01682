from datetime import datetime

import numpy as np
import pytest

from switchray.data.dataset import Dataset
from switchray.errors import InputError
from switchray.likelihood.problem import Problem
from tests.small import dataset_of, model_of, series_of

COUNTER = """
states: {x: 0}
updates: {x: x + a}
switching: {a: [1, 2.1, 10]}
observations: {y: 'Normal(x, 1)'}
"""


def counted(settings, times):
    problem = Problem(model_of(settings + COUNTER), dataset_of(times, y=times))
    return problem.trajectories(np.zeros((1, 0))).states["x"].ravel().tolist()


def test_the_start_does_not_shorten_the_default_step():
    with pytest.raises(InputError, match="steps of 7"):
        counted("start: 0", [1, 8, 15])


def test_rows_on_one_occasion_take_no_step_between_them():
    assert counted("start: 0\nstep: 1", [0.01, 1, 1.01, 2]) == [0, 1, 1, 2]


def test_a_change_on_a_skipped_occasion_holds_from_there():
    assert counted("step: 0.7", [0, 0.7, 1.4, 2.8]) == [0, 1, 2, 13]


@pytest.mark.parametrize("subjects", [1, 2])
def test_a_change_at_the_time_of_day_of_a_row_holds_at_that_row(subjects):
    hours = np.arange(24)
    entries = ", ".join(f"'\"2020-03-01 {hour:02}:00\"', {hour}" for hour in hours[1:])
    model = model_of(f"switching: {{m: [0, {entries}]}}\nobservations: {{y: 'Normal(m, 1)'}}")
    series = tuple(series_of(hours / 24, str(index), y=hours) for index in range(subjects))
    problem = Problem(model, Dataset("1", series, datetime(2020, 3, 1)))
    assert (problem.trajectories(np.zeros((1, 0))).states["m"] == hours).all()
