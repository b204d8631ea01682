"""Refusing observed values that are valid one by one, but that the likelihood cannot score."""

from collections.abc import Iterator

import numpy as np

from switchray.data.dataset import UNCENSORED, Dataset, Series
from switchray.errors import InputError
from switchray.spec.expressions import First
from switchray.spec.model import Model


def check_scorable(model: Model, dataset: Dataset, source: str = "the data") -> None:
    """Raise InputError at the first such value. `source` names the data's file."""
    for series in dataset.series:
        for row, problem in _problems(model, series):
            line = "" if series.lines is None else f", row {series.lines[row]}"
            subject = f" of subject `{series.subject}`" if series.subject else ""
            when = dataset.time_label(series.times[row])
            raise InputError(f"{source}{line}: at {when}{subject}, {problem}")


def _problems(model: Model, series: Series) -> Iterator[tuple[int, str]]:
    correlated = model.regimes[0].autocorrelation
    for column in correlated:
        rows = np.flatnonzero(~np.isnan(series.columns[column]))
        for row in rows[1:][np.diff(series.times[rows]) == 0]:
            problem = (
                f"`{column}` has a second value, and `autocorrelation` would make the two errors "
                "equal; average them, make each replicate a subject, or remove `autocorrelation`"
            )
            yield row, problem
    for column in filter(series.censoring.__contains__, model.observed):
        rows = np.flatnonzero(~np.isnan(series.columns[column]))
        censored = rows[series.censoring[column][rows] != UNCENSORED]
        if len(censored) and column in correlated:
            problem = (
                f"`{column}` is censored, but `autocorrelation` needs each error's size; "
                "remove `autocorrelation`, or list such cells under `missing`"
            )
            yield censored[0], problem
        if len(censored) and censored[0] == rows[0] and _reads_first(model, column):
            problem = (
                f"`{column}` is censored, so `first({column})` has no value; estimate the start "
                "as a parameter, with `per: subject` if there are several"
            )
            yield censored[0], problem


def _reads_first(model: Model, column: str) -> bool:
    shared = [*model.schedule_entries(), *model.derived.values()]
    return any(First(column) in each.reach(*each.expressions(), *shared) for each in model.regimes)
