from dataclasses import replace
from datetime import datetime

import pytest

from switchray.experiments.planning.change_range import changes_outside
from switchray.spec.load import load_model
from tests.experiments.level import MODEL
from tests.small import dataset_of

NUMBERED = dataset_of([10, 20], y=[0, 1])
DATED = replace(dataset_of([0, 20], y=[0, 1]), origin=datetime(2025, 3, 1))


def warnings(tau, *datasets, **keys):
    model = load_model({**MODEL, "parameters": {**MODEL["parameters"], "tau": tau}, **keys})
    return list(changes_outside(model, datasets))


@pytest.mark.parametrize(
    ("tau", "dataset", "period"),
    [
        ("Uniform(2024-03-04, 2024-03-15)", DATED, "2025-03-01 to 2025-03-21"),
        ("Uniform(240, 480)", NUMBERED, "10 to 20"),
        ({"start": 3, "min": 0, "max": 5}, NUMBERED, "10 to 20"),
    ],
)
def test_a_range_that_misses_the_data_is_named(tau, dataset, period):
    (warning,) = warnings(tau, dataset)
    assert f"parameters.tau: every time that it allows is outside the data ({period})" in warning


def test_a_change_that_the_data_could_show_or_a_known_one_passes():
    assert not warnings("Uniform(2025-03-04, 2026-03-15)", DATED)
    assert not warnings("Normal(15, 3)", NUMBERED)
    assert not warnings("Uniform(1, 5)", NUMBERED, start=0)
    assert not warnings(30, NUMBERED)


def test_an_open_schedule_names_the_dataset_that_it_misses():
    schedule = {"changes": [0, 1], "values": "Normal(0, 1)", "times": "Uniform(12, 18)"}
    model = load_model({**MODEL, "switching": {"level": schedule}, "parameters": {}})
    short = replace(dataset_of([0, 5], y=[0, 1]), label="short")
    (warning,) = changes_outside(model, [NUMBERED, short])
    assert "switching.level.times" in warning
    assert "1 dataset(s), such as `short` (0 to 5)" in warning
