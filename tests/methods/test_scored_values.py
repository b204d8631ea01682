"""Cells compare by evidence only if their likelihoods are densities of the same values."""

from dataclasses import replace

import numpy as np
import pytest

from switchray.data.dataset import BELOW, Dataset
from switchray.likelihood.problem import Problem
from switchray.methods.outputs.scored_values import scored_values
from switchray.methods.result import Fit
from switchray.reporting.text.conclusions import about_unscored
from switchray.results.record import pack
from switchray.results.tables import tables
from switchray.studies.comparison import compare_cells
from tests.results.made_up import cell
from tests.small import dataset_of, model_of

AUTOREGRESSION = """
likelihood: filtered
states: {x: START}
updates: {x: 0.5 * x}
process_noise: {x: s^2}
parameters: {s: HalfNormal(1)}
observations: {y: x}
"""
LEVEL = "{parameters: {s: HalfNormal(1)}, observations: {y: 'Normal(MEAN, s)'}}"
GROWTH = "{states: {x: 0}, equations: {x: s}, parameters: {s: HalfNormal(1)}, observations: OBS}"
Y = [1.0, 2.0, np.nan, 3.0]


def record_of(text, data):
    model = model_of(text)
    scored = scored_values(Problem(model, data), np.ones(1))
    return pack(data, Fit(scored=scored), model.observed)[0]


def test_a_model_that_scores_everything_keeps_the_digest_of_the_observations():
    record = record_of(LEVEL.replace("MEAN", "0"), dataset_of(range(4), y=Y))
    assert (record.scored, record.scored_values) == (record.observations, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "times", "y", "scored"),
    [
        (AUTOREGRESSION.replace("START", "first(y)"), range(4), Y, [2, 3]),
        (AUTOREGRESSION.replace("START", "'Normal(0, 1)'"), [0, 1, 1, 2], [1, 2, 2, 3], [1, 2, 3]),
        (GROWTH.replace("OBS", "{y: 'Normal(increment(x, 1), 1)'}"), range(4), Y, [2, 3]),
    ],
    ids=["a known start", "a repeated time", "an early increment"],
)
def test_the_digest_is_that_of_the_values_that_are_scored(text, times, y, scored):
    record = record_of(text, dataset_of(times, y=y))
    alone = record_of(LEVEL.replace("MEAN", "0"), dataset_of(range(len(scored)), y=scored))
    assert (record.scored, record.scored_values) == (alone.scored, len(scored))
    assert record.scored != record.observations


@pytest.mark.slow
def test_a_column_that_a_conservation_law_determines_is_not_scored():
    text = """
    likelihood: filtered
    states: {A: 50, B: 0}
    reactions: {A -> B: s * A}
    parameters: {s: HalfNormal(1)}
    observations: {A: A, B: B}
    """
    assert record_of(text, dataset_of(range(3), A=[50, 20, 8], B=[0, 30, 42])).scored_values == 2


def test_a_value_that_is_censored_or_sets_its_own_mean_is_scored_otherwise():
    data = dataset_of(range(4), y=Y)
    censored = replace(data.series[0], censoring={"y": np.array([BELOW, 0, 0, 0])})
    records = [
        record_of(LEVEL.replace("MEAN", "0"), data),
        record_of(LEVEL.replace("MEAN", "first(y)"), data),
        pack(Dataset("1", (censored,)), Fit(), ["y"])[0],
    ]
    assert len({record.scored for record in records}) == 3


def test_a_cell_that_scores_fewer_values_is_not_ranked_and_the_user_is_told():
    data = dataset_of(range(4), y=Y)
    all_rows = record_of(LEVEL.replace("MEAN", "0"), data)
    fewer = replace(all_rows, scored="other", scored_values=2)
    records = {"a": all_rows, "b": all_rows, "c": fewer}
    fits = tables((cell("1", name), record) for name, record in records.items()).fits
    fits["log_evidence"] = [-10.0, -11.0, -5.0]
    assert compare_cells(fits)["cell"].tolist() == ["a", "b"]
    (said,) = about_unscored(fits)
    assert "`c`" in said and "scores 2 of the 3 values" in said
    assert not list(about_unscored(fits[:2])) and not list(about_unscored(fits[2:]))


def test_format_1_tells_a_known_start_apart_by_its_model():
    old = replace(pack(dataset_of(range(4), y=Y), Fit(), ["y"])[0], scored=None)
    plain, known = cell("1"), replace(cell("1"), model={"states": {"x": "first(y)"}})
    digests = tables([(plain, old), (known, old)]).fits["observations"]
    assert digests[0] == old.observations != digests[1]
