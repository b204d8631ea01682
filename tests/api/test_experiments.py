"""`switchray.simulate`, `submit` and `sbc` give what the commands give."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import switchray
from switchray.cli.main import app
from tests.experiments.level import METHOD, MODEL, numbers, run_here, table, write_study
from tests.processes import DEAD_ADDRESS


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{DEAD_ADDRESS}")


@pytest.mark.slow
def test_simulate_gives_the_commands_tables(tmp_path):
    write_study(tmp_path, 1)
    command = (
        "simulate model.yaml --times 0:9:1 --datasets 2 --truth tau=4 --seed 3 --out a.parquet"
    )
    assert CliRunner().invoke(app, command.split()).exit_code == 0
    given = {"datasets": 2, "truth": {"tau": 4}, "seed": 3}
    data, truth = switchray.simulate(MODEL, np.arange(10), **given, return_truth=True)
    pd.testing.assert_frame_equal(data, pd.read_parquet("a.parquet"))
    pd.testing.assert_frame_equal(truth, pd.read_parquet("a-truth.parquet"))
    assert switchray.simulate(tmp_path / "model.yaml", "0:9:1", **given).equals(data)


@pytest.mark.slow
def test_submit_and_sbc_run_on_ray_and_return_their_results(tmp_path):
    experiment = {"name": "mine", "model": MODEL, "data": {"file": table(2)}, "method": METHOD}
    fits = switchray.submit(experiment, {"grid.seed": [1, 2]}, workers=1)
    run_here(write_study(tmp_path, 2, grid={"seed": [1, 2]}), "here")
    pd.testing.assert_frame_equal(numbers("runs/mine"), numbers("here"), check_exact=True)
    assert list(fits.children) == ["smc_seed=1", "smc_seed=2"]
    assert set(switchray.summary(fits, "comparison")["cell"]) == set(fits.children)
    assert len(switchray.summary(fits["smc_seed=2"])) == 6

    verdicts = switchray.sbc(MODEL, "0:20:1", datasets=3, method=METHOD, workers=1)
    assert {"before", "after", "tau"} <= set(verdicts["parameter"])
    again = switchray.sbc(verdicts, derive={"jump": "after - before"})
    assert "jump" in set(again["parameter"])
    assert "jump" in (tmp_path / "runs/model-sbc/report.html").read_text()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: switchray.simulate(MODEL), "times"),
        (lambda: switchray.simulate(MODEL, "0:9", dataset=2), "did you mean `datasets`"),
        (lambda: switchray.submit(MODEL), "a model, not an experiment"),
        (lambda: switchray.submit({"model": MODEL}, detach=True), "Jobs API"),
        (lambda: switchray.sbc(MODEL, "0:9", method="map"), "no draws to rank"),
        (lambda: switchray.sbc(MODEL, derive={"x": "tau"}), "give its folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(call, said, tmp_path):
    with pytest.raises(switchray.InputError, match=said):
        call()
    assert not list(tmp_path.iterdir())
