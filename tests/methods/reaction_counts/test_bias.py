"""The bias that a fit reports, against the errors that it makes on exact paths."""

import numpy as np
import pytest

from tests.methods.reaction_counts.networks import CELLS, fit, network, row, simulated

pytestmark = pytest.mark.slow

WITH_ERRORS = ["lla", "em-gaussian", "em-poisson"]
BIRTH_DEATH = network({"X": 30}, {"0 -> X": "k", "X -> 0": "d * X"}, {"k": 30, "d": 1})


def fits(method, times, count):
    datasets = (simulated(BIRTH_DEATH, i, times=times, process="gillespie") for i in range(count))
    return [fit(method, BIRTH_DEATH, each, predictions="none") for each in datasets]


@pytest.mark.parametrize("method", ["em-gaussian", "em-poisson"])
def test_frozen_propensities_bias_a_long_series_by_what_is_reported(method):
    found = fits(method, "0:100:0.1", 40)
    deaths = [row(each, "d") for each in found]
    errors = [-np.log(each.estimate) * each.estimate / each.sd for each in deaths]
    reported = np.mean([each.metrics["bias_in_errors"] for each in found])
    assert reported == pytest.approx(np.mean(errors), abs=3 / np.sqrt(len(found)))
    assert all("`k`, `d` may miss" in each.warnings[0] for each in found)
    assert all("likelihood: filtered" in each.message for each in found)


@pytest.mark.parametrize("method", WITH_ERRORS)
@pytest.mark.parametrize("even", [True, False])
def test_a_long_series_of_close_rows_is_not_flagged(method, even):
    gaps = np.full(1000, 0.01) if even else np.random.default_rng(0).exponential(0.01, 1000)
    assert [each.warnings for each in fits(method, gaps.cumsum().tolist(), 10)] == [()] * 10


@pytest.mark.parametrize("index", range(3))
def test_rows_that_follow_the_events_bias_all_but_lla(index):
    dataset = simulated(CELLS, index, every=10, intervals=1000)
    assert fit("lla", CELLS, dataset).status == "ok"
    gaussian, poisson = (fit(method, CELLS, dataset).message for method in WITH_ERRORS[1:])
    assert "`theta6` may miss" in gaussian and "times of the rows; use `lla`" in gaussian
    # Whole counts reveal the rare reactions, whenever they are read.
    assert "of `theta1`, `theta2` may miss" in poisson and "use `lla`" in poisson
