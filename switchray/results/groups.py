"""What one fit adds to each group of its cell's store."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from switchray.methods.result import Groups, Variable
from switchray.results.record import TIMES, Record
from switchray.results.tables import STATISTICS
from switchray.spec.labels import base_name, table_name

TEXT = np.dtypes.StringDType()
DATE = np.dtype("datetime64[ms]")
_DAY = 86_400_000
_CALENDAR = 3_000_000  # days; no date is further than this from its origin


class Key(NamedTuple):
    group: str
    name: str
    is_coordinate: bool = False


def stored_arrays(record: Record, groups: Groups) -> dict[Key, Variable]:
    """The method's arrays, with the tables' figures, and times and dates wherever rows are."""
    arrays = {
        Key(group, name): variable
        for group, variables in (groups | _table_groups(record)).items()
        for name, variable in variables.items()
    }
    rows = _clock(arrays.pop(Key(TIMES, "time"), None), record.origin)
    clocks = {key.group: rows for key, variable in arrays.items() if "row" in variable.dims}
    ahead = arrays.pop(Key("predictions", "time"), None)
    clocks["predictions"] = _clock(ahead, record.origin)
    for group, clock in clocks.items():
        arrays |= {Key(group, name, is_coordinate=True): clock[name] for name in clock}
    return arrays


def to_dates(origin: datetime | np.ndarray, days: np.ndarray) -> np.ndarray:
    """Times as dates; NaT where a time is NaN or off the calendar."""
    start = origin.replace(tzinfo=None) if isinstance(origin, datetime) else origin
    known = np.abs(days) < _CALENDAR
    elapsed = np.rint(np.where(known, days, 0) * _DAY).astype("timedelta64[ms]")
    return np.where(known, np.array(start, DATE) + elapsed, np.array("NaT", DATE))


def _clock(time: Variable | None, origin: datetime | None) -> dict[str, Variable]:
    if time is None:
        return {}
    if origin is None:
        return {"time": time}
    return {"time": time, "date": Variable(time.dims, to_dates(origin, time.values))}


def _table_groups(record: Record) -> Groups:
    outcome = {"status": record.status, "message": record.message}
    fits = {
        name: Variable((), np.array(value, TEXT if isinstance(value, str) else float))
        for name, value in (record.metrics | outcome).items()
    }
    if record.origin is not None:
        fits["origin"] = Variable((), to_dates(record.origin, np.zeros(())))
    estimates = {
        estimate.label: np.array([getattr(estimate, name) for name in STATISTICS], float)
        for estimate in record.estimates
    }
    truth = {label: np.array(value) for label, value in record.truth.items()}
    subjects = record.coords["subject"]
    return {
        "fits": fits,
        "estimates": dict(_by_name(estimates, subjects, ("statistic",))),
        "truth": dict(_by_name(truth, subjects, ())),
    }


def _by_name(
    values: Mapping[str, np.ndarray], subjects: list[str], dims: tuple[str, ...]
) -> Iterator[tuple[str, Variable]]:
    """Gather `infection[Lazio]` and `infection[Veneto]` into `infection` along `subject`."""
    remaining = dict(values)
    for label, value in values.items():
        if label not in remaining:
            continue
        name = base_name(label)
        labels = [table_name(name, subject) for subject in subjects] if name != label else []
        if label in labels:
            rows = [remaining.pop(each, np.full_like(value, np.nan)) for each in labels]
            yield name, Variable(("subject", *dims), np.stack(rows))
        else:
            yield label, Variable(dims, value)
