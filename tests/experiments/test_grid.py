import re

import pytest

from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.grid import cell_name, combinations
from switchray.experiments.planning.plan import make_plan, simulated_data
from tests.experiments.level import MODEL, write_study

SIMULATED = {"model": "lotka_volterra", "data": {"simulate": {"datasets": 3, "times": "0:50:1"}}}


def plan_of(*assignments, **keys):
    return make_plan(Draft({**SIMULATED, **keys}, "study.yaml").overridden(assignments))


def test_a_cell_is_named_by_its_settings_and_not_by_its_position():
    forward = plan_of(grid={"method": ["smc", "map"], "model.parameters.delta": [0.35, 0.4]})
    backward = plan_of(grid={"model.parameters.delta": [0.4, 0.35], "method": ["map", "smc"]})
    names = ["smc_delta=0.35", "smc_delta=0.4", "map_delta=0.35", "map_delta=0.4"]
    assert [cell.name for cell in forward.cells] == names
    assert {cell.name for cell in backward.cells} == set(names)
    assert forward.fits == 12


def test_cell_names_are_safe_and_distinct_even_without_case():
    values = ["../x", "a/b", "a b", "a-b", "K", "k", "Zürich", "", "x" * 300, "x" * 301, [1, 2]]
    names = [cell_name("smc", {"data.file": value}) for value in values]
    assert len({name.casefold() for name in names}) == len(values)
    assert all(re.fullmatch(r"[\w=.+-]{1,110}", name, re.ASCII) for name in names)
    assert not any(".." in name for name in names)


def test_the_grid_changes_the_fitted_model_but_not_the_truth():
    one, other = plan_of(grid={"model.parameters.delta": [0.35, 0.45]}).cells
    assert [cell.model.parameters["delta"].value.value for cell in (one, other)] == [0.35, 0.45]
    assert one.data is other.data
    assert one.data.model.parameters["delta"].value.value == 0.4


@pytest.mark.parametrize(
    "axis", [{"model.parameters.delta": [0.35]}, {"model": ["lotka_volterra", "gene_expression"]}]
)
def test_a_grid_reaches_into_the_simulated_model_as_it_was_written(axis):
    grid = {**axis, "data.simulate.model.parameters.tau": [7]}
    parameters = simulated_data(Draft({**SIMULATED, "grid": grid})).document["parameters"]
    assert (parameters["delta"], parameters["tau"]) == (0.4, 7)


def test_an_assignment_pins_an_axis_adds_one_or_reaches_into_a_catalog_model():
    plan = plan_of(
        "method=map",
        "grid.seed=[1, 2]",
        "model.parameters.tau=Uniform(10, 20)",
        "data.simulate.datasets=1",
        grid={"method": ["smc", "map"]},
    )
    assert [cell.name for cell in plan.cells] == ["map_seed=1", "map_seed=2"]
    assert plan.cells[0].document["parameters"]["tau"] == "Uniform(10, 20)"
    assert plan.fits == 2


@pytest.mark.parametrize(
    ("assignment", "said"),
    [
        ("seed", "is not KEY=VALUE"),
        ("sede=1", "did you mean `seed`"),
        ("seed=-1", "seed"),
        ("model.parameters.detla=1", "did you mean `delta`"),
        ("method=scm", "did you mean `smc`"),
        ("method.drawz=5", "did you mean `draws`"),
        ("method=[smc, map]", "list them under `grid`"),
        ("data.file=a.csv", "either `file`"),
        ("resources.workers=0", "whole number from 1"),
        ("resources.gpus=1.5", "a fraction"),
        ("grid.method=smc", "write a list"),
        ("grid.seed=[1, 1]", "remove the repeated value"),
        ("grid.resources.cpus=[1, 2]", "a key of the grid"),
        ("grid.model.parameters.tau=[Uniform(0, 9)]", "quotes"),
        ("data.simulate.truth.tua=3", "did you mean `tau`"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(assignment, said):
    with pytest.raises(InputError, match=re.escape(said)):
        plan_of(assignment)


def test_a_whole_number_may_be_quoted():
    plan = plan_of(seed="7", resources={"workers": "2"})
    assert (plan.cells[0].seed, plan.resources.workers) == (7, 2)


def test_a_grid_past_the_limit_is_refused_before_it_is_expanded():
    with pytest.raises(InputError, match="at most 1,000"):
        combinations({f"model.parameters.p{i}": list(range(10)) for i in range(12)}, "study.yaml")


def test_files_are_found_beside_the_experiment(tmp_path, monkeypatch):
    write_study(tmp_path / "study", datasets=2)
    monkeypatch.chdir(tmp_path)
    plan = make_plan(Draft.read("study/level.yaml"))
    assert (plan.name, plan.cells[0].data.labels) == ("level", ["d0", "d1"])
    assert plan.document["model"] == MODEL
    with pytest.raises(InputError, match="this is a model, not an experiment"):
        Draft.read("study/model.yaml")


def test_simulating_needs_the_grid_to_leave_the_data_alone():
    draft = Draft({**SIMULATED, "grid": {"method": ["smc", "map"], "seed": [1, 2]}})
    with pytest.raises(InputError, match="seed=1"):
        simulated_data(draft)
    assert simulated_data(draft.overridden(["seed=2"])).seed == 2
