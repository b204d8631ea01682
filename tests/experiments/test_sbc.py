"""Calibration of whole runs, and `switchray sbc`."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from switchray.cli.main import app
from switchray.cli.print_results import summary_document
from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.run import run_plan
from switchray.results.folder import RunFolder

LINE = {
    "parameters": {"a": "Normal(0, 1)", "b": "Normal(0, 1)", "noise": 1},
    "observations": {"y": "Normal(a + b * t, noise)"},
}
QUICK = {"name": "smc", "draws": 50, "predictions": "none"}


def finished(folder, model, datasets, times="0:4:1", **more):
    data = {"simulate": {"datasets": datasets, "times": times}}
    plan = make_plan(Draft({"model": model, "data": data, "method": QUICK, **more}))
    run_plan(plan, RunFolder(folder), Launch(on_ray=False, track=False))
    return RunFolder(folder)


def sbc(*arguments):
    return CliRunner().invoke(app, ["sbc", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    grid = {"model.parameters.noise": [1, 0.3]}
    return finished(tmp_path_factory.mktemp("sbc") / "run", LINE, 40, grid=grid)


@pytest.mark.slow
def test_the_right_model_passes_and_one_with_too_little_noise_fails(run):
    table = run.calibration()
    assert list(table.columns[:5]) == ["cell", "parameter", "p_value", "coverage", "verdict"]
    right, wrong = (
        dict(zip(t.parameter, t.verdict, strict=True)) for _, t in table.groupby("cell", sort=False)
    )
    assert right == dict.fromkeys(["a", "b", "log_likelihood"], "ok")
    assert "too narrow" in wrong["a"]
    assert len(run.ranks()) == 2 * 40 * 3


@pytest.mark.slow
def test_the_summary_of_one_cell_holds_only_its_calibration(run):
    rows = summary_document(run, cell="smc_noise=1")["calibration"]
    assert {row["cell"] for row in rows} == {"smc_noise=1"}


@pytest.mark.slow
def test_a_new_quantity_is_ranked_without_a_refit(run):
    before, fits = run.ranks(), run.entries("smc_noise=1")
    result = sbc(run, "--derive", "minus_a = -a", "--json")
    ranks = run.ranks()

    assert "minus_a" in {row["parameter"] for row in json.loads(result.stdout)["calibration"]}
    assert run.entries("smc_noise=1") == fits
    a, mirrored = (ranks[ranks["parameter"] == name] for name in ("a", "minus_a"))
    assert a["fraction"].tolist() == before.query("parameter == 'a'")["fraction"].tolist()
    assert a["fraction"].to_numpy() == pytest.approx(1 - mirrored["fraction"].to_numpy(), abs=0.25)
    with pytest.raises(InputError, match="alhpa"):
        sbc(run, "--derive", "x = alhpa")


@pytest.mark.slow
def test_a_cell_that_the_grid_no_longer_names_keeps_its_calibration(tmp_path):
    both = finished(tmp_path, LINE, 2, grid={"seed": [1, 2]})
    table, ranks = both.calibration(), both.ranks()
    one = finished(tmp_path, LINE, 2, grid={"seed": [1]})
    pd.testing.assert_frame_equal(one.calibration(), table, check_exact=True)
    pd.testing.assert_frame_equal(one.ranks(), ranks, check_exact=True)


@pytest.mark.slow
def test_an_open_count_is_ranked_and_the_rest_only_where_it_is_right(tmp_path):
    model = {
        "switching": {"m": {"changes": [0, 1], "values": "Normal(0, 1)", "times": "Uniform(0, 9)"}},
        "observations": {"y": "Normal(m, 1)"},
    }
    run = finished(tmp_path / "run", model, 20, "0:9:1")
    table = run.calibration().set_index("parameter")
    counts = run.tables().summary.query("parameter == 'm_changes'")
    assert set(table["verdict"]) == {"ok"}
    assert table.loc["m_changes", "datasets"] == 20
    assert table.loc["m_1", "datasets"] == (counts["estimate"] == counts["truth"]).sum() < 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lotka_volterra", "--times"),
        ("lotka_volterra seed=1", "times"),
        ("lotka_volterra --times 0:5:1 data=null", "data"),
        ("lotka_volterra --times 0:5:1 --method map", "no draws to rank"),
        ("lotka_volterra --times 0:5:1 data.simulate.truth.tau=3", "recovery study"),
        ("predator_prey --times 0:5:1", r"parameters\.a: .*priors"),
        ("nowhere --derive x=1", "not a run"),
        ("nowhere --derive x", "NAME=EXPRESSION"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        sbc(*arguments.split())
