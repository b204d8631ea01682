"""`run.json`: what a run is meant to hold."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, date, datetime
from functools import cached_property
from importlib import metadata
from math import isfinite
from typing import Any
from uuid import uuid4

from switchray.errors import InputError
from switchray.spec.model import Model

FORMAT = 2  # 1 kept its parts for good, and had no checksums of tables or stores
PYTHON_FUNCTION = "python function "  # starts the text that stands for a callable
_LIBRARIES = ("switchray", "jax", "numpyro", "diffrax", "numpy", "scipy", "ray", "zarr")


@dataclass(frozen=True)
class CellRecord:
    """One combination of the grid's values. Everything in it is plain JSON."""

    name: str
    settings: dict[str, Any]  # the grid's keys, with this cell's values
    model: dict[str, Any]  # the model file, after the grid has changed it
    method: dict[str, Any]  # `name`, and every option
    datasets: dict[str, str]  # label -> fingerprint, in the order of the output
    observed: list[str]
    time_names: list[str]

    @classmethod
    def of(
        cls,
        name: str,
        settings: Mapping[str, Any],
        document: Mapping[str, Any],
        model: Model,
        method: Mapping[str, Any],
        datasets: Mapping[str, str],
    ) -> CellRecord:
        """The record of a planned cell."""
        described = plain(settings), plain(document), plain(method)
        return cls(name, *described, dict(datasets), list(model.observed), sorted(model.time_names))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@dataclass(frozen=True)
class Manifest:
    """A run's experiment and cells, and what has been merged so far."""

    name: str
    experiment: dict[str, Any]  # resolved
    cells: tuple[CellRecord, ...]
    id: str = field(default_factory=lambda: uuid4().hex)  # ties the run to its MLflow runs
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    versions: dict[str, str] = field(default_factory=_versions)
    devices: list[str] = field(default_factory=list)  # filled in when fits are merged
    launch: dict[str, Any] = field(default_factory=dict)  # where it runs: address, job
    merged: dict[str, int] = field(default_factory=dict)  # each cell's fits at the last merge
    checksums: dict[str, int] = field(default_factory=dict)  # the CRC-32 of each CSV file

    @cached_property
    def cells_by_name(self) -> dict[str, CellRecord]:
        """The cells, by their names."""
        return {cell.name: cell for cell in self.cells}

    def to_json(self) -> bytes:
        """The contents of `run.json`, in the current format."""
        document = {"format": FORMAT, **plain(asdict(self))}
        return json.dumps(document, indent=1, ensure_ascii=False).encode() + b"\n"

    @classmethod
    def from_json(cls, content: bytes, source: str) -> Manifest:
        """Read `run.json`, of this format or an earlier one. `source` names it in messages."""
        try:
            document = json.loads(content)
            if (written := document["format"]) <= FORMAT:
                cells = tuple(CellRecord(**_known(CellRecord, cell)) for cell in document["cells"])
                return cls(**_known(cls, {**document, "cells": cells}))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{source}: damaged, or not written by switchray; restore it or use another folder"
            ) from None
        raise InputError(
            f"{source}: written in format {written}, and this version reads up to {FORMAT}; "
            "upgrade switchray"
        )


def _known(record: Any, document: Mapping[str, Any]) -> dict[str, Any]:
    """Later versions may add keys without changing the format."""
    return {entry.name: document[entry.name] for entry in fields(record) if entry.name in document}


def plain(value: Any) -> Any:
    """The value as strict JSON holds it, so that what was written equals what is read."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if callable(value):
        return PYTHON_FUNCTION + getattr(value, "__qualname__", type(value).__name__)
    return str(value)
