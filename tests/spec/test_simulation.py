from datetime import date, datetime

import pytest
from pydantic import ValidationError

from switchray.spec.calendar import Calendar
from switchray.spec.simulation import SimulationSettings


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({"start": 0, "stop": 0.3, "step": 0.1}, [0, 0.1, 0.2, 0.3]),
        ("-1:1.2:1", [-1, 0, 1]),
        ([3, 1, 1], [1, 1, 3]),
        ({"start": date(2020, 3, 2), "stop": "2020-03-06", "step": 2}, [1, 3, 5]),
        (["2020-03-01 12:00", date(2020, 2, 29)], [-1, 0.5]),
    ],
)
def test_times_are_exact_and_survive_json(times, expected):
    settings = SimulationSettings(times=times)
    assert settings.row_times(Calendar(datetime(2020, 3, 1))).tolist() == expected
    assert SimulationSettings.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize("minutes", range(1, 8))
def test_a_range_of_dates_includes_its_end(minutes):
    times = {"start": "2020-03-01", "stop": f"2020-03-01T00:0{minutes}", "step": 1 / 1440}
    assert (
        len(SimulationSettings(times=times).row_times(Calendar(datetime(2020, 3, 1))))
        == minutes + 1
    )


def test_a_listed_covariate_stays_with_its_times():
    settings = SimulationSettings(times=[3, 1, 2], covariates={"u": [30, 10, 20], "v": "t"})
    assert (settings.times, settings.covariates) == ([1, 2, 3], {"u": [10, 20, 30], "v": "t"})
    assert SimulationSettings.model_validate_json(settings.model_dump_json()) == settings


def test_every_implies_gillespie():
    assert SimulationSettings(every=10, intervals=5).process == "gillespie"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either `times`"),
        ({"times": "0:5", "every": 3, "intervals": 2}, "either `times`"),
        ({"every": 3}, "go together"),
        ({"every": 3, "intervals": 2, "process": "model"}, "process: gillespie"),
        ({"times": "5:0:1"}, "before `start`"),
        ({"times": "0:1e9:1"}, "longer `step`"),
        ({"times": [0, "2020-01-01"]}, "all numbers or all dates"),
        ({"times": [0, "soon"]}, "neither a number nor a date"),
        ({"times": 50}, "list of times"),
        ({"times": "0:5", "subjects": ["a", "a"]}, "distinct names"),
        ({"times": "0:5", "truth": {"k": [1, 2]}}, "a number, an expression"),
    ],
)
def test_bad_settings_name_the_remedy(given, message):
    with pytest.raises(ValidationError, match=message):
        SimulationSettings(**given)
