"""From every column's residuals to one verdict on the model."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from switchray.parameters.layout import ParameterLayout
from switchray.prediction.checks.findings import message
from switchray.prediction.checks.statistics import (
    CHECKS,
    FEWEST_VALUES,
    Evidence,
    Residuals,
    run_tests,
)
from switchray.prediction.rows import by_row
from switchray.spec.calendar import Calendar

# The chance that a right model is called doubtful, shared equally among all tests and columns.
FALSE_ALARMS = 0.01
_FEWEST_DAYS = 21  # each weekday three times, or any misfit would look weekly
_LONGEST_GAP = 3  # days; rows that are usually further apart do not sample the week
_MONDAY = np.datetime64("1970-01-05")


class Verdict(NamedTuple):
    """The columns `model_check` and `model_check_message`, with evidence[column][check]."""

    outcome: Literal["passed", "doubtful", ""]
    message: str
    evidence: dict[str, dict[str, Evidence]]


def check_model(
    layout: ParameterLayout,
    x: np.ndarray,
    residuals: Mapping[str, np.ndarray],
    predicted: Mapping[str, np.ndarray],
    exact: bool = False,
) -> Verdict:
    """Test each column's quantile residuals [subject, row] at the fitted point x[unknown].

    `predicted` holds the levels against which their spread is tested. `exact` says that the method
    takes the columns as exact counts of a reaction network.
    """
    dataset = layout.dataset
    times = by_row([series.times for series in dataset.series])
    segments, weekdays = _segments(layout, x, times), weekday_numbers(dataset.calendar, times)
    present = {column: np.isfinite(values) for column, values in residuals.items()}
    tested = [column for column, rows in present.items() if rows.sum() >= FEWEST_VALUES]
    if not tested:
        return Verdict("", "", {})
    evidence = {}
    for column in tested:
        rows = present[column]
        flat = Residuals(
            residuals[column][rows],
            times[rows],
            np.nonzero(rows)[0],
            segments[rows],
            predicted[column][rows],
            None if weekdays is None else weekdays[rows],
        )
        evidence[column] = run_tests(flat, len(x), FALSE_ALARMS / len(CHECKS) / len(tested))
    said = message(layout.model, dataset, evidence, exact)
    return Verdict("doubtful" if said else "passed", said, evidence)


def _segments(layout: ParameterLayout, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of the fitted changes come before each of times[subject, row]."""
    scope, segments = layout.scope(x), np.zeros(times.shape, int)
    for schedule in layout.model.switching.values():
        for change in schedule.times:
            segments += times >= np.reshape(scope.evaluate(change), (-1, 1))
    return segments


def weekday_numbers(calendar: Calendar | None, times: np.ndarray) -> np.ndarray | None:
    """From 0 for Monday, or None if these times cannot show a weekly pattern.

    Times without dates are taken as days if they are whole numbers.
    """
    times = np.where(np.isnan(times), times[0, 0], times)
    if calendar:
        days = (calendar.dates(times).astype("datetime64[D]") - _MONDAY).astype(int)
    elif (times == times.round()).all():
        days = times.astype(int)
    else:
        return None
    distinct = np.unique(days)
    if len(distinct) < _FEWEST_DAYS or np.median(np.diff(distinct)) > _LONGEST_GAP:
        return None
    return days % 7
