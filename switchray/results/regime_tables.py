"""`regimes.csv` and `spells.csv`, from the groups of the same names."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchray.methods.result import Groups
from switchray.results.record import Record
from switchray.results.tables import STATISTICS, date_columns

QUANTITIES = ("transition_probability", "expected_duration", "long_run_share")
SPELL_TIMES = ("start", "start_lower", "start_upper", "end", "end_lower", "end_upper")


class RegimeTables(NamedTuple):
    """Both are empty unless a model has regimes."""

    regimes: pd.DataFrame
    spells: pd.DataFrame


def has_regimes(record: Record) -> bool:
    """Whether the fit has rows in these tables."""
    return any(array.group == "regimes" for array in record.arrays)


def regime_tables(fits: Iterable[tuple[str, Record, Groups]]) -> RegimeTables:
    """The tables of these fits, each given with the name of its cell."""
    regimes, spells = [], []
    for cell, record, groups in fits:
        key = {"cell": cell, "dataset": record.label}
        regimes += [key | row for row in _chain_rows(record, groups)]
        spells += [key | row for row in _spell_rows(record, groups)]
    return RegimeTables(pd.DataFrame(regimes), pd.DataFrame(spells))


def _chain_rows(record: Record, groups: Groups) -> Iterator[dict[str, Any]]:
    names, group = record.coords["regime"], groups["regimes"]
    for quantity in QUANTITIES:
        values = np.moveaxis(group[quantity].values, 0, -1)
        for regime, *following in np.ndindex(values.shape[:-1]):
            yield {
                "quantity": quantity,
                "regime": names[regime],
                "to": names[following[0]] if following else "",
                **dict(zip(STATISTICS, values[regime, *following], strict=False)),
                "is_mean_over_rows": bool(group["is_mean_over_rows"].values),
                "interval_kind": record.metrics.get("interval_kind", ""),
            }


def _spell_rows(record: Record, groups: Groups) -> Iterator[dict[str, Any]]:
    columns = {name: each.values.tolist() for name, each in groups.get("spells", {}).items()}
    for values in zip(*columns.values(), strict=True):
        spell = dict(zip(columns, values, strict=True))
        times = {name: spell[name] for name in SPELL_TIMES}
        yield {
            "subject": record.coords["subject"][int(spell["subject_index"])],
            "regime": record.coords["regime"][int(spell["regime_index"])],
            **times,
            "probability": spell["probability"],
            **(date_columns(record.calendar, times) if record.calendar else {}),
        }
