"""What a fit says of each schedule: its values, and when they change."""

from collections.abc import Mapping
from math import nan
from typing import Any, NamedTuple

import numpy as np

from switchray.evaluation.scope import CALENDAR, Scope
from switchray.reporting.stored.fit_view import FitView
from switchray.spec.calendar import as_array
from switchray.spec.expressions import Expression, Name
from switchray.spec.model import Model

_SYMMETRIC = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")


class Quantity(NamedTuple):
    """One entry of a schedule, for one subject."""

    estimate: float
    lower: float = nan
    upper: float = nan
    draws: np.ndarray | None = None
    truth: float = nan
    is_given: bool = False  # the model fixes it


class FittedSchedule(NamedTuple):
    """A schedule as fitted. An open one has its most probable number of changes."""

    name: str
    values: list[Quantity]
    times: list[Quantity]
    subject: int | None  # None if it is the same for all
    is_level: bool  # its priors give zero no special place, so a change is no percentage


def fitted_schedules(fit: FitView) -> list[FittedSchedule]:
    """A schedule is left out if the fit has no estimate of something in it."""
    if not fit.estimates:
        return []
    model = fit.model.with_counts(fit.counts)
    reader, found = _Reader(fit, model), []
    for name, schedule in model.switching.items():
        try:
            entries = [reader.read(entry) for entry in (*schedule.values, *schedule.times)]
        except KeyError:
            continue
        subjects, split = max(map(len, entries)), len(schedule.values)
        for subject in range(subjects):
            own = [entry[subject % len(entry)] for entry in entries]
            whose = subject if subjects > 1 else None
            found.append(
                FittedSchedule(name, own[:split], own[split:], whose, _is_level(model, name))
            )
    return found


def count_probabilities(fit: FitView, schedule: str) -> dict[int, float]:
    """Empty unless the schedule's number of changes was left open."""
    shares = fit.get("changes", f"{schedule}_probability", "changes")
    if shares is None:
        return {}
    counts = fit.labels("changes", "changes") or range(len(shares))
    return {int(float(n)): x for n, x in zip(counts, shares.tolist(), strict=True) if x == x}


def true_times(fit: FitView, schedule: FittedSchedule) -> list[float]:
    """All of them, however many changes the fit found."""
    if schedule.name not in fit.model.open_switching:
        return [time.truth for time in schedule.times if np.isfinite(time.truth)]
    names = [name for name in fit.names("truth") if name.startswith(f"{schedule.name}_time_")]
    return [time.item() for name in names if (time := fit.get("truth", name)) is not None]


def _is_level(model: Model, schedule: str) -> bool:
    values = model.switching[schedule].values
    named = [model.parameters.get(value.name) for value in values if isinstance(value, Name)]
    return any(each and each.prior and each.prior.family in _SYMMETRIC for each in named)


class _Reader:
    """Evaluates expressions at the estimates, at the draws and at the truth."""

    def __init__(self, fit: FitView, model: Model) -> None:
        self._fit, self._regime = fit, model.regimes[0]
        fixed = {name: p.value for name, p in model.parameters.items() if p.value is not None}
        self._let = {**self._regime.let, **fixed}
        points = {n: np.array([row.estimate for row in rows]) for n, rows in fit.estimates.items()}
        self._points = self._scope(points)
        self._truth = self._scope(dict.fromkeys(points, nan) | fit.truth)

    def read(self, entry: Expression) -> list[Quantity]:
        """One for each subject, or a single one."""
        names = self._regime.names(entry) & self._fit.estimates.keys()
        points = np.atleast_1d(self._points.evaluate(entry))
        truths = np.broadcast_to(self._truth.evaluate(entry), points.shape).tolist()
        sampled = {name: x for name in names if (x := self._fit.draws(name)) is not None}
        if sampled:
            draws = self._points.with_values(sampled).evaluate(entry)
            columns = np.broadcast_to(draws, (len(draws), len(points))).T
            return [_sampled(*pair) for pair in zip(columns, truths, strict=True)]
        if isinstance(entry, Name) and entry.name in names:
            pairs = zip(self._fit.estimates[entry.name], truths, strict=True)
            return [Quantity(row.estimate, row.lower, row.upper, None, x) for row, x in pairs]
        known = zip(points.tolist(), truths, strict=True)
        return [Quantity(point, truth=truth, is_given=not names) for point, truth in known]

    def _scope(self, values: Mapping[str, Any]) -> Scope:
        return Scope({CALENDAR: as_array(self._fit.calendar), **values}, self._let)


def _sampled(draws: np.ndarray, truth: float) -> Quantity:
    known = draws[~np.isnan(draws)]
    estimate, lower, upper = np.quantile(known, [0.5, 0.025, 0.975]) if len(known) else [nan] * 3
    return Quantity(estimate, lower, upper, draws, truth)
