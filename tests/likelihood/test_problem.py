from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from scipy import stats

from switchray.data.dataset import Dataset
from switchray.likelihood.problem import Problem
from switchray.likelihood.step_doubling import doublings, refine
from tests.small import model_of, series_of

COUNTS = """
parameters: {rate: {prior: 'Normal(3, 1)', per: subject}}
observations: {y: Poisson(rate)}
"""
ROWS = {"a": [2, 5, 3], "b": [7], "c": [1, 1]}


@pytest.fixture
def problem():
    series = tuple(series_of(range(len(y)), name, y=y) for name, y in ROWS.items())
    return Problem(model_of(COUNTS), Dataset("1", series))


def test_each_subject_has_its_log_likelihood(problem):
    x = np.array([[3.0, 6.0, 1.5], [3.0, -1.0, 1.5]])
    exact = [
        stats.poisson.logpmf(y, rate).sum() for y, rate in zip(ROWS.values(), x[0], strict=True)
    ]
    found = problem.log_likelihood_by_subject(x)
    assert found == pytest.approx(np.array([exact, [exact[0], -np.inf, exact[2]]]))
    assert problem.log_likelihood(x) == pytest.approx(found.sum(axis=1))


def test_another_solver_is_another_problem_on_the_same_data(problem):
    finer = problem.with_solver("lanes", 8)
    assert (problem.substeps, finer.substeps) == (1, 8)
    assert finer.inputs().grids is problem.inputs().grids
    with pytest.raises(FrozenInstanceError):
        problem.substeps = 2


def test_step_doubling_stops_at_the_first_pair_that_agrees():
    def euler(steps):
        return (1 + 1 / steps) ** steps

    assert refine(euler, lambda a, b: abs(a - b) < 0.01, doublings(1)) == (128, euler(256))
    assert refine(euler, lambda a, b: a == b, doublings(1)) is None
