"""The command, and ArviZ, on the run of format 1 and on new fits."""

import warnings
from io import StringIO
from pathlib import Path
from zipfile import ZipFile

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchray
from switchray.errors import InputError
from tests.forecasting.made import fit, predict, table
from tests.processes import switchray as command

pytestmark = pytest.mark.slow

SMC = "smc_chains=2_draws=20_forecast=2_pointwise=true"


@pytest.fixture
def run(tmp_path):
    with ZipFile(Path(__file__).parents[1] / "results" / "format-1.zip") as archive:
        archive.extractall(tmp_path / "run")
    return tmp_path / "run"


def test_the_command_predicts_from_format_1_as_python_does(run):
    folder = run.parent
    (folder / "new.csv").write_text("date,subject,mg/L\n2020-03-20,north,1.1\n")
    words = "predict", "run", "--data", "new.csv", "--set", "k=k + 1"
    printed = command(*words, cwd=folder)
    rows = pd.read_csv(StringIO(printed.stdout), dtype={"dataset": str})
    assert " ".join(rows) == "cell dataset subject time variable kind estimate lower upper date"
    assert set(rows["kind"]) == {"state", "mean", "observation", "difference"}
    assert set(rows["dataset"]) == {"007", "'=1+1"}
    assert "no further change" in printed.stderr and "log_score" in printed.stderr

    grid = predict(run, data=folder / "new.csv", set={"k": "k + 1"})
    assert_allclose(pd.concat([table(grid[cell]) for cell in (SMC, "map")]).upper, rows["upper"])
    stored = switchray.load(run, SMC).posterior.k.sel(dataset="007", subject="north")
    level = table(grid[SMC], dataset="007", kind="state")["estimate"].item()
    assert level == pytest.approx(stored.median() + 1)

    one = grid[SMC].sel(dataset="007")
    assert len(switchray.plot.forecast(one).axes) == 2

    (folder / "mine.csv").write_text("not,a,prediction\n")
    assert "--overwrite" in command(*words, "--out", "mine.csv", cwd=folder, status=2).stderr
    command(*words, "--out", "out.csv", "--cell", "map", cwd=folder)
    assert {path.name for path in folder.glob("out*")} == {"out.csv", "out.png", "out-scores.csv"}


def test_arviz_gets_the_pointwise_values_that_format_1_stored(run):
    found = switchray.to_arviz(run, "007", cell=SMC)
    stored = switchray.load(run, SMC).log_likelihood["mg_L"].sel(dataset="007").values
    assert_allclose(found.log_likelihood["mg_L"].sum(axis=-1), np.nansum(stored, axis=(2, 3)))
    assert az.loo_pit(found, y="mg_L").shape == found.observed_data["mg_L"].shape
    with pytest.raises(InputError, match="needs posterior draws"):
        switchray.to_arviz(run, "007", cell="map")


def test_loo_equals_its_closed_form_and_arviz_compares_and_plots():
    model = """
    parameters: {m: "Normal(0, %s)"}
    observations: {y: "Normal(m, 1)", z: "Normal(m, 1)"}
    """
    y, z = np.random.default_rng(0).normal(2, 1, (2, 15))
    z[3] = np.nan
    wide, tight = (
        switchray.to_arviz(fit(model % sd, "smc", time=range(15), y=y, z=z)) for sd in (10, 0.1)
    )
    values = np.append(y, z[z == z])
    precision = len(values) - 1 + 0.01
    exact = stats.norm((values.sum() - values) / precision, np.sqrt(1 + 1 / precision))
    with warnings.catch_warnings(action="error", category=UserWarning):
        loo = az.loo(wide)
    assert (loo.n_data_points, loo.elpd_loo) == (
        29,
        pytest.approx(exact.logpdf(values).sum(), abs=0.2),
    )
    assert az.compare({"tight": tight, "wide": wide}).index[0] == "wide"
    assert az.plot_ppc(wide, num_pp_samples=5, mean=False).size == 2
    az.plot_bpv(wide)
    plt.close("all")
