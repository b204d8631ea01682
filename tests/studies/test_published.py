"""The configs of the published study, on the published data."""

import pytest

from jobs.published.figures import STUDIES
from jobs.published.workspace import prepare
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.run import run_plan
from switchray.results.folder import RunFolder


@pytest.fixture(scope="module")
def folder(reference_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    prepare(reference_data.as_uri(), folder)
    return folder


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_can_be_planned_and_only_the_simulated_ones_are_calibrations(folder, study):
    plan = make_plan(Draft.read(folder / f"{study}.yaml"))
    calibrates = study.endswith(("calibration", "plain_nuts", "two_stage"))
    assert {cell.is_calibrated for cell in plan.cells} == {calibrates}


@pytest.mark.slow
def test_map_finds_the_right_mode_wherever_the_change_is(folder):
    draft = Draft.read(folder / "lotka_volterra_map.yaml").with_value("data.simulate.datasets", 4)
    run = folder / "runs" / "map"
    run_plan(make_plan(draft), RunFolder(run), Launch(on_ray=False, track=False))
    (table,) = STUDIES["lotka_volterra_map"](run)
    assert table.sum(axis=1).to_dict() == {"right mode": 4}
