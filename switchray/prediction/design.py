"""The design of a prediction: the fitted rows, further rows and doses, and which rows are wanted.

Values that come with the further rows are held out: they are scored, and nothing is conditioned
on them.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from switchray.data.dataset import UNCENSORED, Dataset, Doses, Series
from switchray.dynamics.grid import start_time
from switchray.prediction.rows import by_row, rows_at, started_from, switches_by_row, with_times
from switchray.spec.model import Model


class Design(NamedTuple):
    """A dataset whose observed values are all that a forecast may know."""

    dataset: Dataset
    rows: np.ndarray  # [subject, n]: those to predict, padded with -1
    known_until: np.ndarray  # [subject]: the time of the last fitted row; -inf for none
    # The times [subject][n] of rows that are there only to be reported. Where regimes switch from
    # row to row, the chain must not step at these.
    between: Sequence[np.ndarray] = ()


def at_fitted_rows(fitted: Dataset) -> Design:
    """Predict the fitted rows themselves."""
    rows = by_row([np.arange(len(series.times)) for series in fitted.series], -1)
    return Design(fitted, rows, np.array([series.times[-1] for series in fitted.series]))


def at_new_rows(model: Model, fitted: Dataset, new: Sequence[Series]) -> Design:
    """Predict the rows of these series, each after the fitted series of its subject, if any."""
    known = dict(zip(fitted.subjects, fitted.series, strict=True))
    joined, rows, ends = [], [], []
    for series in new:
        if (own := known.get(series.subject)) is not None:
            both, positions = _merged(model, own, series)
            ends.append(own.times[-1])
        else:
            both, positions = _without_values(model, series), np.arange(len(series.times))
            given = np.any([np.isfinite(both.columns[name]) for name in model.observed], axis=0)
            ends.append(series.times[given].max(initial=-np.inf))
        joined.append(both)
        rows.append(positions)
    return Design(replace(fitted, series=tuple(joined)), by_row(rows, -1), np.array(ends))


def at_times(model: Model, design: Design, times: np.ndarray) -> Design:
    """Predict each subject at those of the sorted `times` at which its model is defined."""
    wanted = []
    for series in design.dataset.series:
        on_row = rows_at(series, times) >= 0
        defined = times >= start_time(model, series)
        if switches_by_row(model):  # a further row among the fitted ones would be another model
            defined &= times > series.times[-1]
        wanted.append(times[on_row | defined])
    dataset, rows, between = with_times(model, design.dataset, wanted)
    return Design(dataset, rows, design.known_until, between)


def _without_values(model: Model, series: Series) -> Series:
    """A new subject's series, with only those observed values that `first(column)` reads."""
    columns, read = dict(series.columns), started_from(model)
    for name in model.observed:
        is_first = np.cumsum(np.isfinite(columns[name])) == 1
        columns[name] = np.where(is_first & (name in read), columns[name], np.nan)
    return replace(series, columns=columns, censoring={})


def _merged(model: Model, fitted: Series, new: Series) -> tuple[Series, np.ndarray]:
    """One series with the rows of both, and the place in it of each new row.

    A new row at a fitted row's time is that row, with new covariates and labels; replicates pair
    up in order. Rows before the fitted series' start get no place, which is -1.
    """
    last = rows_at(fitted, new.times)
    same = np.searchsorted(fitted.times, fitted.times[last]) + _rank_among_equals(new.times)
    is_old = (last >= 0) & (same <= last)
    is_added = ~is_old & (new.times >= start_time(model, fitted))
    times = np.where(last >= 0, fitted.times[last], new.times)
    order = np.argsort(np.append(fitted.times, times[is_added]), kind="stable")
    old_places, added_places = np.split(np.argsort(order), [len(fitted.times)])
    places = np.where(is_old, old_places.take(same, mode="clip"), -1)
    places[is_added] = added_places

    def joined(old: np.ndarray, given: Any) -> np.ndarray:
        """`given` holds the new rows' values, or is the one value of the added rows."""
        if not np.ndim(given):
            return np.append(old, np.full(is_added.sum(), given))[order]
        values = np.append(old, given[is_added])[order]
        values[places[is_old]] = given[is_old]
        return values

    columns = {
        name: joined(values, np.nan if name in model.observed else new.columns[name])
        for name, values in fitted.columns.items()
    }
    labels = {name: joined(own, new.labels[name]) for name, own in fitted.labels.items()}
    censoring = {name: joined(sides, UNCENSORED) for name, sides in fitted.censoring.items()}
    all_times = np.append(fitted.times, times[is_added])[order]
    doses = _merged_doses(all_times, fitted.doses, old_places, new.doses, places)
    return Series(all_times, columns, fitted.subject, None, censoring, labels, doses), places


def _rank_among_equals(times: np.ndarray) -> np.ndarray:
    return np.arange(len(times)) - np.searchsorted(times, times)


def _merged_doses(
    times: np.ndarray,
    old: Doses | None,
    old_places: np.ndarray,
    new: Doses | None,
    new_places: np.ndarray,
) -> Doses | None:
    """The fitted doses until the first new one, and from then on the new ones.

    Each keeps its place among its own table's rows. At one time, fitted records come first.
    """
    parts = []
    if old is not None:
        after = np.append(0, old_places + 1)[old.rows_before]
        placed = replace(old, rows_before=np.maximum(after, np.searchsorted(times, old.times)))
        parts.append((placed, old.times < (new.times[0] if new else np.inf)))
    if new is not None:
        before = np.append(new_places, len(times))[new.rows_before]
        ends = (np.searchsorted(times, new.times, side) for side in ("left", "right"))
        parts.append((replace(new, rows_before=before.clip(*ends)), np.ones(len(before), bool)))

    def joined(values: list[Any]) -> Any:
        if isinstance(values[0], np.ndarray):
            return np.concatenate([v[kept] for v, (_, kept) in zip(values, parts, strict=True)])
        return {name: joined([each[name] for each in values]) for name in values[0]}

    if not parts:
        return None
    names = [field.name for field in fields(Doses) if field.name != "lines"]
    return Doses(**{name: joined([getattr(doses, name) for doses, _ in parts]) for name in names})
