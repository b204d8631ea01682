"""From a user's file to the results, through the options of `fit`."""

import numpy as np
import pandas as pd
import pytest

import switchray

pytestmark = pytest.mark.slow


def test_a_plate_and_its_layout_give_each_strain_its_mean():
    model = {
        "parameters": {"level": {"start": 1, "per": "strain"}},
        "observations": {"od": "Normal(level, 0.1)"},
    }
    plate = pd.DataFrame({"Time": ["0:15:00", "25:00:00"], "T": 37.0})
    plate = plate.assign(A1=[1.0, 1.2], A2=[1.4, 1.6], B1=[3.0, 3.2])
    layout = pd.DataFrame({"well": ["A01", "A02", "B01"], "strain": ["wt", "wt", "ko"]})
    options = {"wide": "subjects", "columns": "[A-H]*", "time_unit": "hour", "layout": layout}
    fit = switchray.fit(model, plate, **options)
    found = switchray.summary(fit).set_index("parameter")["estimate"]
    assert found.to_dict() == pytest.approx({"level[wt]": 1.3, "level[ko]": 3.1}, abs=1e-4)


def test_a_change_in_a_quarterly_series_is_reported_as_a_quarter():
    model = {
        "switching": {"level": [0, "tau", 5]},
        "parameters": {"tau": 'Uniform("1980Q1", "1989Q4")'},
        "observations": {"y": "Normal(level, 1)"},
    }
    rows = np.arange(40)
    y = 5 * (rows > 17) + np.random.default_rng(0).normal(size=40)
    table = pd.DataFrame({"Year": 1980 + rows // 4, "Quarter": 1 + rows % 4, "y": y})
    (tau,) = switchray.summary(switchray.fit(model, table, time_unit="quarter")).itertuples()
    assert 17 < tau.lower < tau.upper <= 18
    assert tau.estimate_period == "1984Q2"
