"""What one fit sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """One subject's rows, sorted by time. Times may repeat; a missing observation is NaN."""

    times: np.ndarray
    columns: Mapping[str, np.ndarray]  # observed columns and covariates
    subject: str = ""  # empty where the table has no subject column
    lines: np.ndarray | None = None  # each row's line in its file, for messages


@dataclass(frozen=True, eq=False)
class Dataset:
    """One or more series that share parameters."""

    label: str
    series: tuple[Series, ...]
    origin: datetime | None = None  # with dates, time is days since this moment
    # Known true values by their name in tables: `tau`, `infection[Lazio]`, `ambient_changes`.
    truth: Mapping[str, float] = field(default_factory=dict)
    # Times of change that came with the data, by parameter, for `two-stage`.
    changepoints: Mapping[str, float] = field(default_factory=dict)

    @property
    def subjects(self) -> tuple[str, ...]:
        return tuple(series.subject for series in self.series)

    @property
    def rows(self) -> int:
        return sum(len(series.times) for series in self.series)

    def date(self, time: float) -> datetime | None:
        """The moment that a time stands for, where the data has dates."""
        if self.origin is None:
            return None
        try:
            return self.origin + timedelta(days=float(time))
        except (OverflowError, ValueError):
            return None
