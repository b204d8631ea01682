"""Part of a run: one cell, one dataset, or both."""

from typing import NamedTuple

from switchray.errors import InputError, did_you_mean
from switchray.results.folder import RunFolder
from switchray.results.manifest import CellRecord
from switchray.results.tables import Tables


class Selection(NamedTuple):
    cells: list[CellRecord]
    tables: Tables  # the fits that have finished
    expected: int  # how many there will be


def select(folder: RunFolder, cell: str | None = None, dataset: str | None = None) -> Selection:
    cells = list(folder.manifest.cells) if cell is None else [folder.cell(cell)]
    tables = folder.tables() if cell is None else folder.tables().of(cell=cell)
    if dataset is None:
        return Selection(cells, tables, sum(len(each.datasets) for each in cells))
    holding = [each for each in cells if dataset in each.datasets]
    if not holding:
        labels = {label for each in cells for label in each.datasets}
        raise InputError(f"{folder}: no dataset `{dataset}`; {did_you_mean(dataset, labels)}")
    return Selection(holding, tables.of(dataset=dataset), len(holding))
