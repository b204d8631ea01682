import numpy as np
import pandas as pd
import pytest

from switchray.errors import InputError
from switchray.experiments.running.state import run_state
from switchray.results.folder import RunFolder
from switchray.results.load import load
from tests.experiments.level import numbers, parts, run_here, table, write_study

pytestmark = pytest.mark.slow


@pytest.fixture
def study(tmp_path):
    experiment = write_study(tmp_path, datasets=3, grid={"seed": [1]})
    run_here(experiment, tmp_path / "run")
    return experiment, tmp_path / "run"


def test_the_same_command_does_nothing_more(study):
    experiment, run = study
    before = parts(run)
    run_here(experiment, run)
    assert parts(run) == before


def test_added_datasets_and_cells_run_alone_and_equal_a_fresh_run(study, tmp_path):
    experiment, run = study
    before = RunFolder(run).entries("smc_seed=1")
    table(5).to_csv(tmp_path / "data.csv", index=False)
    after = run_here(experiment, run, "grid.seed=[1, 2]").entries("smc_seed=1")
    assert {label: after[label] for label in before} == before
    assert "7 of 10 fits to do" in (run / "driver.log").read_text()

    run_here(experiment, tmp_path / "fresh", "grid.seed=[1, 2]", "resources.batch=2")
    pd.testing.assert_frame_equal(numbers(run), numbers(tmp_path / "fresh"), check_exact=True)


def test_a_fit_does_not_depend_on_the_order_of_the_datasets(study, tmp_path):
    experiment, run = study
    table(3)[::-1].to_csv(tmp_path / "data.csv", index=False)
    run_here(experiment, tmp_path / "reversed")
    one, other = (
        numbers(r).set_index(["dataset", "parameter"]) for r in (run, tmp_path / "reversed")
    )
    pd.testing.assert_frame_equal(one, other, check_exact=True, check_like=True)


@pytest.mark.parametrize(
    ("assignment", "said"),
    [
        ("model.parameters.tau=Uniform(0, 19)", r"model has changed \(at `parameters.tau`\)"),
        ("method.draws=60", "option `draws`"),
        ("data.window=[0, 15]", "data has changed"),
    ],
)
def test_a_change_is_refused_until_the_run_is_overwritten(study, assignment, said):
    experiment, run = study
    before, manifest = parts(run), (run / "run.json").read_text()
    with pytest.raises(InputError, match=f"{said}.*--overwrite"):
        run_here(experiment, run, assignment)
    assert (parts(run), (run / "run.json").read_text()) == (before, manifest)

    (run / "notes.txt").write_text("mine")
    run_here(experiment, run, assignment, overwrite=True)
    assert not set(parts(run)) & set(before)
    assert (run / "notes.txt").exists()


def test_one_changed_value_is_refused_even_for_a_new_cell(tmp_path):
    experiment = write_study(tmp_path, datasets=2)
    run_here(experiment, tmp_path / "run")
    data = table(2).reset_index(drop=True)
    data.loc[30, "y"] += 1e-6
    data.to_csv(tmp_path / "data.csv", index=False)
    for method in ("smc", "map"):
        with pytest.raises(InputError, match="dataset `d1`"):
            run_here(experiment, tmp_path / "run", *[f"method={method}"] * (method == "map"))


def test_other_truths_are_refused_since_finished_fits_keep_theirs(tmp_path):
    experiment, run, truth = write_study(tmp_path, datasets=1), tmp_path / "run", "data.truth=t.csv"
    (tmp_path / "t.csv").write_text("tau\n10.1\n")
    for assignments in ([truth], [truth], []):
        assert run_here(experiment, run, *assignments).tables().summary["truth"].max() == 10.1
    (tmp_path / "t.csv").write_text("tau\n12\n")
    with pytest.raises(InputError, match="truth of dataset `d0` has changed"):
        run_here(experiment, run, truth)


def test_a_copy_without_its_index_is_not_replaced_by_another_run(study):
    experiment, run = study
    whole = numbers(run)
    RunFolder(run).merge()
    (run / "cells/smc_seed=1.index").unlink()
    assert run_state(RunFolder(run))["finished"] == 3
    with pytest.raises(InputError, match="option `draws`"):
        run_here(experiment, run, "method.draws=60")
    pd.testing.assert_frame_equal(numbers(run), whole, check_exact=True)
    run_here(experiment, run)
    assert len(RunFolder(run).entries("smc_seed=1")) == 3


def test_a_part_cut_short_is_never_read_and_is_done_again(study):
    experiment, run = study
    whole, part = numbers(run), parts(run)[-1]
    part.write_bytes(part.read_bytes()[:-1])
    assert len(numbers(run)) < len(whole)
    run_here(experiment, run)
    pd.testing.assert_frame_equal(numbers(run), whole, check_exact=True)


def test_a_damaged_store_is_named_and_fitted_again(study):
    experiment, run = study
    RunFolder(run).merge()
    whole = load(run).load()
    (run / "cells/smc_seed=1.zarr/posterior/tau/c.0.0.0").unlink()
    run_here(experiment, run).merge()
    assert "posterior/tau/c.0.0.0 is missing" in (run / "driver.log").read_text()
    assert load(run).posterior.equals(whole.posterior)
    assert not parts(run)


def test_datasets_in_one_device_call_agree_with_single_ones(study, tmp_path):
    experiment, run = study
    run_here(experiment, tmp_path / "stacked", "resources.device_batch=3")
    assert len(parts(tmp_path / "stacked")) == 1
    single, stacked = numbers(run), numbers(tmp_path / "stacked")
    assert (stacked["status"] == "ok").all()
    assert (np.abs(stacked["estimate"] - single["estimate"]) < 0.3 * single["sd"]).all()
    assert RunFolder(tmp_path / "stacked").tables().fits["device"].str.contains("cpu").all()
