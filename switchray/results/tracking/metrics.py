"""What MLflow shows of a cell, under keys that are the same for every method."""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from math import isfinite
from typing import Any

import pandas as pd

from switchray.results.manifest import CellRecord
from switchray.results.tables import Tables, status_counts
from switchray.studies.recovery import recovery_metrics

_SUMMED = ("log_likelihood", "log_evidence", "aic", "bic")
_MOST_ESTIMATES = 200
_LONGEST_KEY, _LONGEST_VALUE = 200, 6000


def cell_parameters(cell: CellRecord) -> dict[str, str]:
    """The method, its options, the model's parameters, and what the grid set."""
    options = {
        key: value
        for key, value in cell.method.items()
        if key != "name" and value not in (None, {})
    }
    described = {
        **dict(_flattened("model.parameters", cell.model.get("parameters") or {})),
        **cell.settings,
        **dict(_flattened("method", options)),
        "method": cell.method["name"],
    }
    return as_parameters(described)


def as_parameters(settings: Mapping[str, Any]) -> dict[str, str]:
    """Settings as the keys and texts that MLflow accepts."""
    return {_key(name): _text(value)[:_LONGEST_VALUE] for name, value in settings.items()}


def status_metrics(fits: pd.DataFrame, expected: int) -> dict[str, float]:
    """The counts of fits by status, and their total seconds."""
    return {
        "fits/expected": expected,
        **{f"fits/{s}": count for s, count in status_counts(fits["status"]).items()},
        "seconds": float(fits["seconds"].sum()),
    }


def cell_metrics(
    cell: CellRecord, tables: Tables, calibration: pd.DataFrame | None
) -> dict[str, float]:
    """A cell's finite figures, over the fits that have finished."""
    summary, fits = tables
    figures = fits.select_dtypes(["number", "bool"]).astype(float)
    metrics = {f"median_{name}": value for name, value in figures.median().items()}
    if len(fits) == len(cell.datasets):  # a sum over some of the datasets compares with nothing
        metrics |= {name: fits[name].sum(skipna=False) for name in _SUMMED}
    metrics |= {"min_ess": summary["ess"].min(), "max_rhat": summary["rhat"].max()}
    estimates = summary.groupby("parameter", sort=False)["estimate"].median()
    metrics |= {f"estimate/{name}": x for name, x in estimates.head(_MOST_ESTIMATES).items()}
    metrics |= recovery_metrics(summary)
    if calibration is not None:
        tested = calibration[calibration["cell"] == cell.name]
        p_values = tested.set_index("parameter")["p_value"]
        metrics |= {f"calibration_p/{name}": value for name, value in p_values.items()}
    metrics |= status_metrics(fits, len(cell.datasets))
    return {_key(name): float(value) for name, value in metrics.items() if isfinite(value)}


def _flattened(prefix: str, values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((f"{prefix}.{name}", value) for name, value in values.items())


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    """A key that MLflow accepts. `k[Lazio]` becomes `k.Lazio`; other changes add a checksum."""
    dotted = re.sub(r"\[(.+)\]\Z", r".\1", name)
    folder, slash, rest = dotted.partition("/")
    safe = slash.join(re.sub(r"[^\w .\-]|\.\.|^\.", "_", part) for part in (folder, rest))
    if safe == dotted and len(safe) <= _LONGEST_KEY:
        return safe
    return f"{safe[:_LONGEST_KEY]}-{zlib.crc32(name.encode()):08x}"
