"""The knots of each construct, against the values worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from switchray.data.dataset import Dataset, Doses, Series
from switchray.likelihood.knots import KnotFinder
from switchray.parameters.layout import ParameterLayout
from switchray.spec.load import load_model

ROWS = np.array([1.0, 2.5, 4.0, 7.0])
DOSE = np.array([0.2, 0.9, 0.4, 0.1])
SERIES = Series(ROWS, {"y": np.zeros(4), "dose": DOSE})
GUT = {"states": {"gut": 0, "x": 0}, "equations": {"gut": "-gut", "x": "gut - x"}}


def knots(mean, series=(SERIES,), parameter=None, **sections):
    """Those of `p` at 0.3, and whether the likelihood jumps at them."""
    parameters = {"p": {"start": 0.3, **(parameter or {})}}
    model = load_model(
        {"parameters": parameters, "observations": {"y": f"Normal({mean}, 1)"}, **sections}
    )
    layout = ParameterLayout(model, Dataset("1", series))
    finder, x = KnotFinder(layout), np.full(len(layout.unknowns), 0.3)
    if not len(finder.columns):
        return None, False
    return finder.along(x, finder.columns[-1], 1.0), bool(finder.jumps)


def schedule(time, **more):
    return {"switching": {"k": {"values": [1, 2], "times": [time], **more}}}


@pytest.mark.parametrize(
    ("mean", "sections", "expected", "jumps"),
    [
        ("k", schedule("p"), ROWS, True),
        ("k", schedule("2 * p + 1"), (ROWS - 1) / 2, True),
        ("k", schedule("p", over=0.25), [*ROWS, *(ROWS - 0.25)], False),
        ("k", schedule(2, over="p"), ROWS - 2, False),
        ("x", {"states": {"x": 0}, "equations": {"x": "k"}, **schedule("p")}, ROWS, False),
        ("x", {**GUT, "events": [{"at": "p", "set": {"x": 1}}]}, ROWS, True),
        ("x", {**GUT, "events": [{"at": "p", "set": {"gut": 1}}]}, ROWS, False),
        ("delayed(k, p)", schedule(2), ROWS - 2, True),
        ("delayed(k, 0.5)", schedule("p"), ROWS - 0.5, True),
        ("delayed(k, Gamma(2, 1))", schedule("p"), ROWS, False),
        ("where(dose > p, 1, 0)", {"covariates": ["dose"]}, DOSE, True),
        ("where(t^2 > 10 * p, 1, 0)", {}, ROWS**2 / 10, True),
    ],
)
def test_knots_are_where_a_change_meets_a_row(mean, sections, expected, jumps):
    found, jumping = knots(mean, **sections)
    np.testing.assert_allclose(found, np.sort(expected), atol=1e-12)
    assert jumping == jumps


def test_a_condition_on_a_state_has_none():
    assert knots("where(x > p, 1, 0)", **GUT)[0] is None


def test_every_repeat_of_an_event_counts():
    events = [{"at": {"start": "p", "every": 2}, "set": {"x": "x + 1"}}]
    found, jumps = knots("x", **GUT, events=events)
    assert jumps
    assert {0.0, 0.5, 1.0, 2.0} <= set(found.round(9))


@pytest.mark.parametrize(
    ("state", "rate", "jumps"), [("x", 0, True), ("x", 1, False), ("gut", 0, False)]
)
def test_a_lag_has_a_knot_for_each_row_after_each_dose(state, rate, jumps):
    one, none = np.ones(1, int), np.zeros(1, int)
    doses = Doses(0.5 * one, none, one, none, rate * one, 3 * one, one, none, none > 0)
    found, jumping = knots("x", (replace(SERIES, doses=doses),), **GUT, doses={state: {"lag": "p"}})
    np.testing.assert_allclose(found, [0.5, 2, 3.5, 6.5])
    assert jumping == jumps


def test_a_subject_s_own_time_meets_only_its_own_rows():
    series = replace(SERIES, subject="a"), replace(SERIES.take(slice(2)), subject="b")
    found, _ = knots("k", series, {"per": "subject"}, **schedule("p + 1"))
    np.testing.assert_allclose(found, ROWS[:2] - 1, atol=1e-12)
