"""A dataset as the stops that a solve makes, in padded arrays.

A stop is a row, a skipped occasion, the start of an `increment`, or a point that splits a
long gap, so that one step size suits the whole series.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from switchray.data.dataset import UNCENSORED, Dataset, Series
from switchray.errors import InputError
from switchray.spec.calendar import as_array
from switchray.spec.expressions import First, Increment
from switchray.spec.model import Interpolation, Model

MAX_OCCASIONS = 10_000_000


class Covariate(NamedTuple):
    at: Any  # at the stop
    arriving: Any  # just before it
    slope: Any  # over the gap before it


class GridPoint(NamedTuple):
    """In a Timeline each entry has a last axis of stops; a walk sees scalars."""

    time: Any
    is_row: Any
    observed: dict[str, Any]  # NaN where there is nothing to score
    # As `Series.censoring`, for the columns that have a censored value in any series.
    censoring: dict[str, Any]
    covariates: dict[str, Covariate]
    # For each period of an `increment`: the slot that holds the state of one period ago, and
    # the slot to keep the present state in. -1 stands for none.
    read_slot: dict[float, Any]
    write_slot: dict[float, Any]


class Grid(NamedTuple):
    """One series; `padding.stack` adds a first axis of subjects."""

    start: Any
    calendar: Any
    length: Any  # stops before the padding
    first: dict[str, Any]  # `first(column)`
    covariates: dict[str, Any]  # at the start
    points: GridPoint
    slots: dict[float, Any]  # for each period, 0, 1, ...: its shape gives the number of slots


class Grids(NamedTuple):
    series: list[Grid]  # unpadded
    row_points: list[np.ndarray]  # for each series, the stop of each row
    unscored: int  # observations whose `increment` begins before the start


def build_grids(model: Model, dataset: Dataset, split_gaps: bool = True) -> Grids:
    starts = [start_time(model, series) for series in dataset.series]
    gaps = np.concatenate(
        [np.diff(each.times, prepend=at) for each, at in zip(dataset.series, starts, strict=True)]
    )
    gaps = gaps[gaps > 0]
    if model.is_discrete:
        spacing = occasion_spacing(model, dataset)
    elif len(gaps) and model.states and split_gaps:
        spacing = max(float(np.median(gaps)), float(np.mean(gaps)))
    else:
        spacing = math.inf
    built = [
        _grid(model, dataset, series, start, spacing)
        for series, start in zip(dataset.series, starts, strict=True)
    ]
    grids, row_points, unscored = zip(*built, strict=True)
    return Grids(list(grids), list(row_points), sum(unscored))


def start_time(model: Model, series: Series) -> float:
    if model.start is None:
        return float(series.times[0])
    return float(model.start) if isinstance(model.start, int | float) else 0.0


def occasion_spacing(model: Model, dataset: Dataset) -> float:
    """`step`, or else the smallest gap between rows, averaged over its rounded copies."""
    if model.step:
        return model.step
    gaps = np.concatenate([np.diff(series.times) for series in dataset.series])
    if not gaps.any():
        gaps = np.array([each.times[0] - start_time(model, each) for each in dataset.series])
    gaps = gaps[gaps > 0]
    return float(np.mean(gaps[gaps < 1.01 * gaps.min()])) if len(gaps) else 1.0


def increments(model: Model) -> list[Increment]:
    found = (node for each in model.regimes for node in each.reach(*each.observations.values()))
    return list(dict.fromkeys(node for node in found if isinstance(node, Increment)))


def _grid(
    model: Model, dataset: Dataset, series: Series, start: float, spacing: float
) -> tuple[Grid, np.ndarray, int]:
    rows = series.times
    # Times closer than this are one time that rounding has split.
    tolerance = 1e-9 * (rows[-1] - start) + 8 * np.spacing(max(abs(start), abs(rows[-1])))
    periods = sorted({node.period for node in increments(model)})
    if model.is_discrete:
        where = f"dataset `{dataset.label}`"
        rows, extra = _occasions(rows, start, spacing, periods, where)
        tolerance = 0.1 * spacing
    else:
        anchors = np.concatenate([rows[:0], *(rows - period for period in periods)])
        extra = _new_times(np.maximum(anchors[anchors > start - tolerance], start), rows, tolerance)
        extra = np.concatenate([extra, _splits(np.union1d(rows, [start, *extra]), spacing)])

    unsorted = np.concatenate([rows, extra])
    order = np.argsort(unsorted, kind="stable")
    times, is_row = unsorted[order], order < len(rows)
    row_points = np.flatnonzero(is_row)
    slots = {period: _slots(times, row_points, period, tolerance) for period in periods}

    observed, unscored = {}, 0
    for column in model.observed:
        observed[column] = np.full(len(times), np.nan)
        observed[column][row_points] = series.columns[column]
        for period in periods_of(model, column):
            too_early = (slots[period][0] < 0) & ~np.isnan(observed[column])
            observed[column][too_early] = np.nan
            unscored += int(too_early.sum())

    censoring = {}
    for column in {name for each in dataset.series for name in each.censoring} & observed.keys():
        censoring[column] = np.full(len(times), UNCENSORED)
        censoring[column][row_points] = series.censoring.get(column, UNCENSORED)

    covariates = {
        name: _covariate(rows, series.columns[name], kind, times, row_points)
        for name, kind in model.covariates.items()
    }
    points = GridPoint(
        times,
        is_row,
        observed,
        censoring,
        covariates,
        {period: slots[period][0] for period in periods},
        {period: slots[period][1] for period in periods},
    )
    grid = Grid(
        start,
        as_array(dataset.calendar),
        len(times),
        _first_values(model, dataset, series),
        {name: float(series.columns[name][0]) for name in model.covariates},
        points,
        {period: np.arange(max(slots[period][1].max() + 1, 1)) for period in periods},
    )
    return grid, row_points, unscored


def periods_of(model: Model, column: str) -> set[float]:
    found = (node for each in model.regimes for node in each.reach(each.observations[column]))
    return {node.period for node in found if isinstance(node, Increment)}


def _first_values(model: Model, dataset: Dataset, series: Series) -> dict[str, float]:
    switched = model.schedule_entries()
    found = (node for each in model.regimes for node in each.reach(*each.expressions(), *switched))
    values = {}
    for column in {node.column for node in found if isinstance(node, First)}:
        present = series.columns[column][~np.isnan(series.columns[column])]
        if not len(present):
            subject = f", subject `{series.subject}`" if series.subject else ""
            raise InputError(
                f"{model.source}: `first({column})` has no value in dataset `{dataset.label}`"
                f"{subject}; give that state a number or a parameter to start from"
            )
        values[column] = float(present[0])
    return values


def _new_times(candidates: np.ndarray, known: np.ndarray, tolerance: float) -> np.ndarray:
    candidates = np.sort(candidates)
    candidates = candidates[np.diff(candidates, prepend=-np.inf) > tolerance]
    nearby = np.searchsorted(known, [candidates - tolerance, candidates + tolerance])
    return candidates[nearby[0] == nearby[1]]


def _splits(times: np.ndarray, spacing: float) -> np.ndarray:
    """Points that cut each long gap into pieces of about the usual length."""
    pieces = np.round(np.diff(times) / spacing).astype(int)
    cuts = [
        np.linspace(times[i], times[i + 1], pieces[i] + 1)[1:-1] for i in np.flatnonzero(pieces > 1)
    ]
    return np.concatenate([times[:0], *cuts])


def _occasions(
    rows: np.ndarray, start: float, step: float, periods: list[float], where: str
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the rows, and of the skipped occasions. Each occasion has one time."""
    position = (rows - start) / step
    occasion = np.round(position)
    if len(off_grid := np.flatnonzero(np.abs(position - occasion) > 0.02)):
        raise InputError(
            f"{where}: time {rows[off_grid[0]]:.10g} is not a whole number of steps of {step:.6g} "
            f"after {start:.10g}, as `updates` need; set `step`, or use `equations`"
        )
    if occasion[-1] > MAX_OCCASIONS:
        raise InputError(f"{where}: more than {MAX_OCCASIONS:,} steps of {step:.6g}; set `step`")
    for period in periods:
        if abs(period / step - max(round(period / step), 1)) > 0.02:
            raise InputError(
                f"{where}: `increment` over {period:g} is not a whole number of steps of {step:.6g}"
            )
    skipped = step * np.setdiff1d(np.arange(occasion[-1] + 1), occasion)
    # Rounded up, or 3 * 0.7 would come before a change at 2.1.
    skipped += np.where(skipped > 0, 4 * np.spacing(abs(start) + skipped), 0.0)
    return np.where(occasion > 0, rows[np.searchsorted(occasion, occasion)], start), start + skipped


def _slots(
    times: np.ndarray, row_points: np.ndarray, period: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each period's starting state is kept until its last reader; slots are reused."""
    begins = times[row_points] - period
    sources = np.searchsorted(times, begins + tolerance, side="right") - 1
    sources = np.minimum(sources, row_points - 1)
    readers, sources = row_points[sources >= 0], sources[sources >= 0]
    last_reader = dict(zip(sources.tolist(), readers.tolist(), strict=True))
    write = np.full(len(times), -1)
    busy: list[tuple[int, int]] = []
    for source, reader in last_reader.items():
        # A stop reads before it writes, so a slot read here is free again.
        write[source] = heapq.heappop(busy)[1] if busy and busy[0][0] <= source else len(busy)
        heapq.heappush(busy, (reader, int(write[source])))
    read = np.full(len(times), -1)
    read[readers] = write[sources]
    return read, write


def _covariate(
    rows: np.ndarray,
    values: np.ndarray,
    kind: Interpolation,
    times: np.ndarray,
    row_points: np.ndarray,
) -> Covariate:
    points = np.arange(len(times))
    following = np.minimum(np.searchsorted(row_points, points), len(rows) - 1)
    preceding = np.maximum(np.searchsorted(row_points, points) - 1, 0)
    slope = np.zeros(len(times))
    if kind == "linear":
        gap = rows[following] - rows[preceding]
        np.divide(values[following] - values[preceding], gap, out=slope, where=gap > 0)
    if kind == "previous":
        arriving = values[preceding]
    else:
        arriving = values[following] + slope * (times - rows[following])
    at = arriving.copy()
    at[row_points] = values
    return Covariate(at, arriving, slope)
