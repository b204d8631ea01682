"""From every column's residuals to one verdict on the model."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from switchray.parameters.layout import ParameterLayout
from switchray.prediction.checks.findings import message
from switchray.prediction.checks.statistics import (
    FEWEST_VALUES,
    Evidence,
    Residuals,
    run_tests,
)
from switchray.prediction.residuals import ColumnResiduals
from switchray.prediction.rows import by_row
from switchray.spec.calendar import Calendar
from switchray.spec.expressions import Distribution
from switchray.spec.model import Model

_OF_THE_DISTRIBUTION = ("spread", "spread by level", "spread by time", "outliers")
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
    residuals: Mapping[str, ColumnResiduals],
    exact: bool = False,
) -> Verdict:
    """Test each column's quantile residuals at the fitted point x[unknown].

    `exact` says that the method takes the columns as exact counts of a reaction network.
    """
    dataset = layout.dataset
    times = by_row([series.times for series in dataset.series])
    segments, weekdays = _segments(layout, x, times), weekday_numbers(dataset.calendar, times)
    present = {column: np.isfinite(each.values) for column, each in residuals.items()}
    tested = [column for column, rows in present.items() if rows.sum() >= FEWEST_VALUES]
    if not tested:
        return Verdict("", "", {})
    evidence = {}
    for column in tested:
        rows, (values, levels, moves) = present[column], residuals[column]
        flat = Residuals(
            values[rows],
            times[rows],
            np.nonzero(rows)[0],
            segments[rows],
            levels[rows],
            None if weekdays is None else weekdays[rows],
            None if moves is None else moves[rows],
        )
        evidence[column] = run_tests(flat, len(x), len(tested))
        if _may_follow_events(layout.model, column, exact, times):
            evidence[column] |= dict.fromkeys(_OF_THE_DISTRIBUTION, Evidence())
    said = message(layout.model, dataset, evidence, exact)
    return Verdict("doubtful" if said else "passed", said, evidence)


def _may_follow_events(model: Model, column: str, exact: bool, times: np.ndarray) -> bool:
    """Whether exact counts come at irregular times, as when a row follows every tenth event.

    The gaps then depend on the events, and a step's distribution given its gap is not the model's.
    """
    regime, gaps = model.regimes[0], np.diff(times).ravel()
    has_no_noise = bool(regime.reactions) and not isinstance(
        regime.observations[column], Distribution
    )
    gaps = gaps[gaps > 0]
    distinct = np.unique(gaps.astype(np.float32))  # but for rounding
    return (exact or has_no_noise) and 2 * len(distinct) > len(gaps)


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
