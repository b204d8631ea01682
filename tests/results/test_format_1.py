"""A run that version 0.1.0 wrote. Later versions must read it, so it is never made again.

It holds `smc` and `map` on two made-up datasets with dates, ragged subjects and awkward names.
"""

import json
import shutil
import warnings
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import xarray as xr

import switchray
from switchray.reporting.page.render import page
from switchray.results.folder import RunFolder

SMC = "smc_chains=2_draws=20_forecast=2_pointwise=true"


@pytest.fixture
def run(tmp_path):
    with ZipFile(Path(__file__).with_name("format-1.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_it_opens_whole(run):
    grid = switchray.load(run).load()
    assert set(grid.children) == {SMC, "map"}
    one = grid[SMC].sel(dataset="007")
    assert one.posterior.k.dims == ("chain", "draw", "subject")
    assert one.posterior.K.median() == pytest.approx(4.056188600543859)
    assert one.observed_data["mg_L"].sel(subject="north")[4] == 1.27
    assert one.observed_data.date.sel(subject="north")[4] == np.datetime64("2020-03-05")
    assert grid["map"].estimates.tau.sel(dataset="=1+1", statistic="estimate") == 3.5
    with warnings.catch_warnings(action="error"):
        plain = xr.open_datatree(run / f"cells/{SMC}.zarr").load()
    assert np.array_equal(plain.posterior["K~2"], grid[SMC].posterior.K)

    html = page(RunFolder(run), "map", "007")
    assert "<code>level</code> of north fell by 2.9 on 2020-03-04." in html
    assert "Could not be drawn" not in html


@pytest.mark.slow
def test_its_parts_still_give_its_stores_and_tables(run):
    stored, folder = switchray.load(run).load(), RunFolder(run)
    (folder.place / "cells").remove()
    summary = folder.merge().summary
    assert switchray.load(run).equals(stored)
    assert summary["dataset"].unique().tolist() == ["007", "=1+1"]
    assert summary["estimate_date"].iloc[-1] == "2020-03-04T12:00:00"


def test_merging_makes_it_format_2_and_keeps_every_array(run):
    stored, tables = switchray.load(run).load(), RunFolder(run).tables()
    RunFolder(run).merge()
    assert json.loads((run / "run.json").read_text())["format"] == 2
    assert not (run / "parts").exists()
    assert switchray.load(run).equals(stored)
    assert RunFolder(run).tables().summary.equals(tables.summary)
    assert RunFolder(run).damage() == []


@pytest.mark.parametrize("harm", [Path.unlink, lambda chunk: chunk.write_bytes(b"(")])
def test_its_lost_draws_come_from_its_parts_or_are_named(run, harm, caplog):
    stored = switchray.load(run, SMC).load()
    assert not caplog.text
    harm(next((run / f"cells/{SMC}.zarr/posterior/tau").glob("c*")))
    assert switchray.load(run, SMC).equals(stored)
    assert f"{SMC}.zarr" in caplog.text
    shutil.rmtree(run / "parts")
    with pytest.raises(switchray.InputError, match=r"zarr.* (is damaged|has lost draws)"):
        switchray.load(run, SMC)


@pytest.mark.parametrize("name", ["summary.csv", "fits.csv"])
def test_without_parts_a_table_that_was_cut_at_a_line_end_is_named(run, name):
    shutil.rmtree(run / "parts")
    assert len(RunFolder(run).tables().fits) == 4
    assert set(switchray.load(run).children) == {SMC, "map"}
    lines = (run / name).read_bytes().splitlines(keepends=True)
    (run / name).write_bytes(b"".join(lines[: len(lines) // 2]))
    with pytest.raises(switchray.InputError, match=f"{name} has lost rows"):
        RunFolder(run).tables()


def test_arviz_computes_loo_over_its_ragged_subjects(run):
    one = switchray.load(run, SMC).sel(dataset="007")
    scores = one.log_likelihood["mg_L"].stack(point=["subject", "row"]).dropna("point")
    one["log_likelihood"] = scores.to_dataset()
    with warnings.catch_warnings(action="ignore"):
        import arviz as az

        loo = az.loo(az.InferenceData.from_datatree(one) if az.__version__ < "1" else one)
    in_sample = np.log(np.exp(scores).mean(["chain", "draw"])).sum()
    assert loo.n_data_points == 14
    assert 0 < in_sample - getattr(loo, "elpd_loo", getattr(loo, "elpd", None)) < 6
