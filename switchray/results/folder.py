"""A run's folder. This is the one place that knows the names of its files."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from threading import Event

import pandas as pd

from switchray.data.dataset import Dataset
from switchray.errors import InputError, did_you_mean
from switchray.methods.result import Fit, Status
from switchray.results.claim import Driver, claimed, current_driver
from switchray.results.disk import Place
from switchray.results.manifest import CellRecord, Manifest
from switchray.results.parts import Entry, Parts, contents_digest
from switchray.results.record import pack
from switchray.results.tables import Tables, read_csv, tables, write_csv

MANIFEST = "run.json"
REPORT = "report.html"
CALIBRATION = "calibration.csv"
RANKS = "ranks.csv"
LOG = "driver.log"
CANCEL = "cancel"  # asks the driver to stop
FILES = ("summary.csv", "fits.csv", CALIBRATION, RANKS, REPORT, MANIFEST)
# The manifest last, so that a half-cleared run is a run.
_OUTPUTS = ("cells", "parts", LOG, CANCEL, *FILES)


class RunFolder:
    """A run at a path or an fsspec URL. Anyone may read it; only the claim's holder writes."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.place = Place.at(location)
        self._manifest: Manifest | None = None
        self._parts: dict[str, Parts] = {}
        self._tables: tuple[str, Tables] | None = None
        self._claim_lost = Event()

    def __str__(self) -> str:
        return str(self.place)

    def exists(self) -> bool:
        return (self.place / MANIFEST).exists()

    @property
    def manifest(self) -> Manifest:
        if self._manifest is None:
            content = (self.place / MANIFEST).read()
            if content is None:
                raise InputError(
                    f"{self}: not a run, since it has no {MANIFEST}; "
                    "give the folder that `fit` or `submit` wrote, such as runs/NAME"
                )
            self._manifest = Manifest.from_json(content, str(self.place / MANIFEST))
        return self._manifest

    def write_manifest(self, manifest: Manifest) -> None:
        (self.place / MANIFEST).write(manifest.to_json())
        self._manifest = manifest

    def cell(self, name: str) -> CellRecord:
        cells = self.manifest.cells_by_name
        if name not in cells:
            raise InputError(f"{self}: no cell `{name}`; {did_you_mean(name, cells)}")
        return cells[name]

    def store(self, cell: str) -> Place:
        return self.place / "cells" / f"{cell}.zarr"

    def parts(self, cell: str) -> Parts:
        return self._parts.setdefault(cell, Parts(self.place / "parts" / cell))

    def driver(self) -> Driver | None:
        """The process that is working on the run now."""
        return current_driver(self.place / "claims")

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Become the run's only writer, creating its folder if need be."""
        self._refuse_foreign_files()
        with claimed(self.place / "claims", str(self)) as self._claim_lost:
            self._manifest = None  # an earlier driver may have changed it since it was read
            parts = self.place / "parts"
            for folder in (self.place, self.place / "cells", *(parts / n for n in parts.sizes())):
                folder.remove_leftovers()
            yield

    def clear(self) -> None:
        """Delete the run's own files, and none that the user keeps beside them."""
        for name in _OUTPUTS:
            (self.place / name).remove()
        self._manifest, self._parts, self._tables = None, {}, None

    def commit(self, cell: str, fits: Iterable[tuple[Dataset, Fit]]) -> None:
        """Store a batch: all of it, or none. A later fit replaces only a failed one."""
        self._require_claim()
        observed = self.cell(cell).observed
        if packed := [pack(dataset, fit, observed) for dataset, fit in fits]:
            self.parts(cell).add(packed)

    def entries(self, cell: str) -> dict[str, Entry]:
        """The cell's finished fits, in the manifest's order."""
        found = self.parts(cell).entries()
        return {label: found[label] for label in self.cell(cell).datasets if label in found}

    def statuses(self, cell: str) -> dict[str, Status]:
        return {label: entry.status for label, entry in self.entries(cell).items()}

    def tables(self, refresh: bool = True) -> Tables:
        """The tables of every fit finished so far, merged or not; or as they were last read."""
        if self._tables is not None and not refresh:
            return self._tables[1]
        finished = [
            (cell, entry)
            for cell in self.manifest.cells
            for entry in self.entries(cell.name).values()
        ]
        if not finished and (merged := self._merged_tables()):
            self._tables = "", merged  # a copy of the run without its parts
            return merged
        contents = contents_digest(entry for _, entry in finished)
        if self._tables is None or self._tables[0] != contents:
            self._tables = contents, tables((cell, entry.record) for cell, entry in finished)
        return self._tables[1]

    def calibration(self) -> pd.DataFrame | None:
        return self._table(CALIBRATION)

    def ranks(self) -> pd.DataFrame | None:
        return self._table(RANKS)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        with (self.place / name).writing() as file:
            write_csv(table, file)

    def merge(self) -> Tables:
        """Bring the cells' stores and the two tables up to date with the finished fits."""
        from switchray.results.store import update_store  # zarr is slow to import

        self._require_claim()
        result = self.tables()
        for name, table in result._asdict().items():
            self.write_table(f"{name}.csv", table)
        for cell in self.manifest.cells:
            if entries := list(self.entries(cell.name).values()):
                update_store(self.store(cell.name), cell, self.parts(cell.name), entries)
        devices = sorted(set(result.fits["device"].dropna()))
        if devices != self.manifest.devices:
            self.write_manifest(replace(self.manifest, devices=devices))
        return result

    def _merged_tables(self) -> Tables | None:
        summary, fits = (self._table(f"{name}.csv") for name in Tables._fields)
        return None if summary is None or fits is None else Tables(summary, fits)

    def _table(self, name: str) -> pd.DataFrame | None:
        content = (self.place / name).read()
        return read_csv(content) if content else None

    def _refuse_foreign_files(self) -> None:
        names = self.place.sizes()
        taken = [name for name in _OUTPUTS if name in names]
        if taken and MANIFEST not in names:
            raise InputError(
                f"{self}: not a run, and its `{taken[0]}` would be overwritten; "
                "choose another --out"
            )

    def _require_claim(self) -> None:
        if self._claim_lost.is_set():
            raise InputError(
                f"{self}: this driver's claim is gone, so another driver has taken the run over "
                "or its folder was removed; give the same command again to resume"
            )
