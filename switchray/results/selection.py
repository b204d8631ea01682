"""Part of a run: one cell, one dataset, or both."""

from typing import NamedTuple

import pandas as pd

from switchray.errors import InputError, did_you_mean
from switchray.results.folder import RunFolder
from switchray.results.manifest import CellRecord
from switchray.results.regime_tables import RegimeTables
from switchray.results.tables import Tables
from switchray.studies.comparison import compare_cells

TABLES = ("fits", "estimates", "comparison", "calibration", *RegimeTables._fields)


class Selection(NamedTuple):
    """The chosen cells, and the rows of their chosen datasets."""

    cells: list[CellRecord]
    tables: Tables  # the fits that have finished
    expected: int  # how many there will be


def select(folder: RunFolder, cell: str | None = None, dataset: str | None = None) -> Selection:
    """The whole run, or only this cell and this dataset; InputError if it has no such one."""
    cells = list(folder.manifest.cells) if cell is None else [folder.cell(cell)]
    tables = folder.tables() if cell is None else folder.tables().of(cell=cell)
    if dataset is None:
        return Selection(cells, tables, sum(len(each.datasets) for each in cells))
    holding = [each for each in cells if dataset in each.datasets]
    if not holding:
        labels = {label for each in cells for label in each.datasets}
        raise InputError(f"{folder}: no dataset `{dataset}`; {did_you_mean(dataset, labels)}")
    return Selection(holding, tables.of(dataset=dataset), len(holding))


def summary_table(
    folder: RunFolder, name: str, cell: str | None = None, dataset: str | None = None
) -> pd.DataFrame:
    """One of TABLES, for what `select` chooses. It is empty where it does not apply."""
    chosen = select(folder, cell, dataset)
    if name in RegimeTables._fields:
        tables = folder.regime_tables((each.name for each in chosen.cells), dataset)
        return tables._asdict()[name]
    if name == "calibration":
        return calibration_of(folder, chosen.cells)
    if name == "comparison":
        return compare_cells(chosen.tables.fits)
    return chosen.tables.fits if name == "fits" else chosen.tables.summary


def calibration_of(folder: RunFolder, cells: list[CellRecord]) -> pd.DataFrame:
    """These cells' rows of `calibration.csv`; none if the run is no calibration."""
    if (table := folder.calibration()) is None:
        return pd.DataFrame()
    return table[table["cell"].isin([cell.name for cell in cells])]
