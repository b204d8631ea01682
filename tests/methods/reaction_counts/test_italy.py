from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from switchray.data.read import read_datasets
from switchray.errors import FitError
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings
from tests.methods.reaction_counts.networks import fit, rates

pytestmark = pytest.mark.slow

A = load_model("regional_epidemic")
B = load_model(Path(__file__).parents[3] / "configs/events/italy_model_b.yaml")
WINDOWS = [("2020-03-09", "2020-05-04"), ("2020-05-04", "2020-10-07"), ("2020-10-08", "2021-01-14")]


@pytest.fixture(scope="module")
def phases(reference_data):
    settings = {"time": "data", "time_resolution": "day", "subject": "denominazione_regione"}
    file = reference_data / "italy/italy_regions.csv"
    return [read_datasets(file, A, TableSettings(window=w, **settings))[0] for w in WINDOWS]


def test_lla_equals_the_closed_form(phases, reference_data):
    oracle = pd.read_csv(reference_data / "italy/italy_r0_closed_form.csv")
    clipped = 0
    for phase, dataset in enumerate(phases, 1):
        rows = oracle[oracle["phase"] == phase].set_index("denominazione_regione")
        off_floor = rows[(rows[["infections", "recoveries", "deaths"]] > 0).all(axis=1)]
        assert len(off_floor) >= 19
        for model, expected in ((A, rows["r0_model_a"]), (B, off_floor["r0_model_b"])):
            fitted = fit("lla", model, dataset, corrections="clip")
            found = [rates(fitted)[f"R0[{region}]"] for region in expected.index]
            np.testing.assert_allclose(found, expected, rtol=1e-9)
        assert fitted.metrics["dispersion"] == pytest.approx((80, 35, 272)[phase - 1], rel=0.03)
        clipped += fitted.metrics["clipped"]
    assert clipped == 104


def test_em_prefers_model_b(phases):
    for model, expected in ((A, [2.733e5, 3.624e5, 1.851e6]), (B, [2.487e5, 2.660e5, 1.501e6])):
        fits = [fit("em", model, dataset, corrections="clip") for dataset in phases]
        np.testing.assert_allclose([each.metrics["bic"] for each in fits], expected, rtol=1e-3)
        assert all(each.metrics["iterations"] <= 30 for each in fits)


def test_poisson_bic(phases):
    found = [fit("em-poisson", m, phases[0], corrections="clip").metrics["bic"] for m in (A, B)]
    np.testing.assert_allclose(found, [222353.8, 209721.5], atol=0.2, rtol=0)


def test_corrections_are_not_clipped_unasked(phases):
    with pytest.raises(FitError, match="corrections: clip"):
        fit("em", A, phases[0])
