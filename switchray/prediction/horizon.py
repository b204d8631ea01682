"""Rows without observations past the end of each series, for forecasts."""

import math
from dataclasses import replace

import numpy as np

from switchray.data.dataset import Dataset, Series
from switchray.dynamics.grid import occasion_spacing
from switchray.spec.model import Model

MOST_ROWS = 500


def usual_gap(dataset: Dataset) -> float | None:
    """The median time between rows; None if no series has two times."""
    gaps = np.concatenate([np.diff(series.times) for series in dataset.series])
    return float(np.median(gaps[gaps > 0])) if gaps.any() else None


def steps_ahead(model: Model, dataset: Dataset, horizon: float) -> np.ndarray:
    """Times after the last row, at the data's usual spacing, that reach the horizon."""
    if model.is_discrete:
        step = occasion_spacing(model, dataset)
        step *= math.ceil(horizon / step / MOST_ROWS)
        return step * np.arange(1, math.ceil(horizon / step - 1e-9) + 1)
    rows = horizon / gap if (gap := usual_gap(dataset)) else 20
    return np.linspace(0, horizon, int(np.clip(round(rows), 1, MOST_ROWS)) + 1)[1:]


def extended(model: Model, dataset: Dataset, ahead: np.ndarray) -> Dataset:
    """Covariates keep their last value."""

    def longer(series: Series) -> Series:
        columns = {
            name: np.append(y, np.full(len(ahead), y[-1] if name in model.covariates else np.nan))
            for name, y in series.columns.items()
        }
        return Series(np.append(series.times, series.times[-1] + ahead), columns, series.subject)

    return replace(dataset, series=tuple(map(longer, dataset.series)))
