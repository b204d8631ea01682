"""Fitted rows and new ones, joined into one series."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_array_equal

from switchray.data.dataset import Dataset, Doses
from switchray.prediction.design import at_new_rows
from tests.small import dataset_of, model_of, series_of

MODEL = model_of("""
covariates: [u]
parameters: {a: {start: 0}}
observations: {y: "Normal(a * u, 1)"}
""")
NAN = np.nan


def test_new_rows_bring_covariates_and_never_values():
    fitted = dataset_of([0, 1, 1, 3], y=[5, 6, 7, 8], u=[0, 0, 0, 0])
    new = series_of([-1, 1, 1, 1, 2, 4], y=[9] * 6, u=[1, 2, 3, 4, 5, 6])
    design = at_new_rows(MODEL, fitted, [new])
    (joined,) = design.dataset.series
    assert_array_equal(joined.times, [0, 1, 1, 1, 2, 3, 4])
    assert_array_equal(joined.columns["u"], [0, 2, 3, 4, 5, 0, 6])
    assert_array_equal(joined.columns["y"], [5, 6, 7, NAN, NAN, 8, NAN])
    assert_array_equal(design.rows, [[-1, 1, 2, 3, 4, 6]])


def doses(times, rows_before, amount):
    zeros = np.zeros(len(times), int)
    given = np.array(times, float), np.array(rows_before), amount + 0.0 * zeros
    return Doses(*given, zeros, 0.0 * zeros, 0.0 * zeros, zeros, zeros, zeros > 0)


def test_new_doses_take_over_from_their_first_and_keep_their_place_among_rows():
    old = series_of([6, 12, 24], y=[1, 1, 1], u=[0, 0, 0])
    old = replace(old, doses=doses([6, 12, 30], [0, 2, 3], 1))
    new = series_of([18, 36, 48], y=[NAN] * 3, u=[0, 0, 0])
    new = replace(new, doses=doses([24, 36, 48], [1, 2, 2], 2))
    joined = at_new_rows(MODEL, Dataset("1", (old,)), [new]).dataset.series[0]
    assert_array_equal(joined.times, [6, 12, 18, 24, 36, 48])
    assert_array_equal(joined.doses.amounts, [1, 1, 2, 2, 2])
    assert_array_equal(joined.doses.rows_before, [0, 2, 4, 5, 5])
