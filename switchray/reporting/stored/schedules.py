"""What a fit says of each schedule: its values, and when they change."""

from collections.abc import Mapping
from math import nan
from typing import Any, NamedTuple

import numpy as np

from switchray.evaluation.scope import CALENDAR, Scope
from switchray.methods.reporting import Z_95
from switchray.reporting.stored.fit_view import FitView
from switchray.spec.calendar import as_array
from switchray.spec.expressions import Expression, Name
from switchray.spec.model import Model

_SYMMETRIC = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")
_STEP = 1e-4  # standard errors, for a central difference


class Quantity(NamedTuple):
    """One entry of a schedule, for one subject."""

    estimate: float
    lower: float = nan
    upper: float = nan
    draws: np.ndarray | None = None
    truth: float = nan
    is_given: bool = False  # the model fixes it
    slopes: Mapping[str, float] = {}  # of a point estimate, by the label of each parameter in it

    @property
    def sample(self) -> np.ndarray:
        """The draws, or else the estimate as a single draw."""
        return np.array([self.estimate]) if self.draws is None else self.draws


class FittedSchedule(NamedTuple):
    """A schedule as fitted. An open one has its most probable number of changes."""

    name: str
    values: list[Quantity]
    times: list[Quantity]
    subject: int | None  # None if it is the same for all
    is_level: bool  # its priors give zero no special place, so a change is no percentage

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """values[draw, change + 1] and times[draw, change], where all of them are finite."""
        samples = [entry.sample for entry in (*self.values, *self.times)]
        table = np.column_stack(np.broadcast_arrays(*samples))
        table = table[np.isfinite(table).all(axis=1)]
        return table[:, : len(self.values)], table[:, len(self.values) :]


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


def from_draws(draws: np.ndarray, truth: float = nan) -> Quantity:
    """The median and the 95% interval of draws[draw], less those that are NaN."""
    known = draws[~np.isnan(draws)]
    estimate, lower, upper = np.quantile(known, [0.5, 0.025, 0.975]) if len(known) else [nan] * 3
    return Quantity(estimate, lower, upper, draws, truth)


def step_values(values: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The value in force, [draw, time], from values[draw, change + 1] and times[draw, change]."""
    segments = (times[:, :, None] <= at).sum(axis=1)
    return np.take_along_axis(values, segments, axis=1)


def _is_level(model: Model, schedule: str) -> bool:
    values = model.switching[schedule].values
    named = [model.parameters.get(value.name) for value in values if isinstance(value, Name)]
    return any(each and each.prior and each.prior.family in _SYMMETRIC for each in named)


class _Reader:
    """Evaluates expressions at the estimates, at the draws and at the truth."""

    def __init__(self, fit: FitView, model: Model) -> None:
        self._fit, self._model, self._regime = fit, model, model.regimes[0]
        fixed = {name: p.value for name, p in model.parameters.items() if p.value is not None}
        self._let = {**self._regime.let, **fixed}
        points = {
            name: np.array([row.estimate for row in rows])
            for name, rows in fit.estimates.items()
            if name in model.estimated
        }
        self._points = self._scope(points)
        self._truth = self._scope(dict.fromkeys(points, nan) | fit.truth)

    def read(self, entry: Expression) -> list[Quantity]:
        """One for each subject, or a single one."""
        names = self._regime.names(entry) & set(self._model.estimated)
        points = np.atleast_1d(self._points.evaluate(entry))
        truths = np.broadcast_to(self._truth.evaluate(entry), points.shape).tolist()
        sampled = {name: x for name in names if (x := self._fit.draws(name)) is not None}
        if sampled:
            draws = self._points.with_values(sampled).evaluate(entry)
            columns = np.broadcast_to(draws, (len(draws), len(points))).T
            return [from_draws(*pair) for pair in zip(columns, truths, strict=True)]
        if isinstance(entry, Name) and entry.name in self._model.estimated:
            pairs = zip(self._fit.estimates[entry.name], truths, strict=True)
            return [
                Quantity(row.estimate, row.lower, row.upper, truth=x, slopes={row.label: 1.0})
                for row, x in pairs
            ]
        found = []
        for point, truth, slopes in zip(points, truths, self._slopes(entry, names), strict=True):
            margin = Z_95 * np.sqrt(self._fit.covariance(slopes).item()) if names else nan
            ends = point - margin, point + margin
            found.append(Quantity(point, *ends, None, truth, not names, slopes))
        return found

    def _slopes(self, entry: Expression, names: set[str]) -> list[dict[str, float]]:
        """For each subject, the entry's derivatives by the estimated parameters in it."""
        slopes: list[dict[str, float]] = [{} for _ in np.atleast_1d(self._points.evaluate(entry))]
        for name in names:
            rows = self._fit.estimates[name]
            steps = _STEP * np.array([row.sd if row.sd > 0 else nan for row in rows])
            moved = self._points.values[name] + np.array([steps, -steps])
            above, below = self._points.with_values({name: moved}).evaluate(entry)
            for subject, slope in enumerate((above - below) / (2 * steps)):
                slopes[subject][rows[subject % len(rows)].label] = slope
        return slopes

    def _scope(self, values: Mapping[str, Any]) -> Scope:
        return Scope({CALENDAR: as_array(self._fit.calendar), **values}, self._let)
