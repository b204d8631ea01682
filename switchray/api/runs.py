"""`summary` and `report` from Python."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from switchray.errors import InputError, did_you_mean
from switchray.results.folder import RunFolder
from switchray.results.selection import TABLES, summary_table

if TYPE_CHECKING:
    import xarray as xr

    Run: TypeAlias = str | os.PathLike[str] | xr.DataTree | pd.DataFrame


def summary(
    run: Run,
    table: str = "estimates",
    *,
    cell: str | None = None,
    dataset: str | None = None,
) -> pd.DataFrame:
    """One table of a run, finished or not, with the rows of `switchray summary --json`.

    Args:
        run: A run's folder or URL, or what `fit`, `submit`, `sbc` or `load` returned.
        table: `estimates` (the rows of `summary.csv`), `fits`, the `comparison` of a grid's cells,
            a `calibration`, or the `regimes` and `spells` of a model with regimes.
        cell: Only this cell.
        dataset: Only the dataset with this label.
    """
    if table not in TABLES:
        raise InputError(f"no table `{table}`; {did_you_mean(table, TABLES)}")
    dataset = None if dataset is None else str(dataset)
    if not isinstance(run, str | os.PathLike | pd.DataFrame):
        return _summary_of_tree(run, table, cell, dataset)
    folder = folder_of(run)
    folder.warn_of_damage()
    found = summary_table(folder, table, cell, dataset).reset_index(drop=True)
    found.attrs["run"] = folder.place.url
    return found


def report(
    run: Run,
    out: str | os.PathLike[str] | None = None,
    *,
    cell: str | None = None,
    dataset: str | None = None,
) -> str:
    """Write a run's report, as `switchray report` does, and return the page's location.

    Args:
        run: A run's folder or URL, or what `submit`, `sbc`, `load` or `fit(out=...)` returned.
        out: The page to write. By default the run's `report.html`; with `cell` or `dataset`, a
            page beside it that is named after them.
        cell: Only this cell.
        dataset: Only the dataset with this label.
    """
    from switchray.reporting.page.render import write_report

    page = None if out is None else os.fspath(out)
    return write_report(folder_of(run), page, cell, None if dataset is None else str(dataset))


def folder_of(run: object) -> RunFolder:
    """The run at a location, or the one from which a tree or a table was read."""
    location = getattr(run, "attrs", {}).get("run", run)
    if not isinstance(location, str | os.PathLike):
        raise InputError(
            "this needs a run that is kept on disk; give its folder, or fit with `out=FOLDER`"
        )
    return RunFolder(location)


def _summary_of_tree(
    tree: xr.DataTree, table: str, cell: str | None, dataset: str | None
) -> pd.DataFrame:
    """The rows of the cells and datasets that the tree still holds, after any selection."""
    from switchray.reporting.stored.cells import cell_trees, chosen_cell
    from switchray.reporting.stored.fit_view import dataset_labels
    from switchray.reporting.stored.summary import fits_of, summary_of

    trees = cell_trees(tree)
    if cell is not None:
        trees = {cell: trees[chosen_cell(list(trees), cell)]}
    held = {(name, label) for name, each in trees.items() for label in dataset_labels(each)}
    if dataset is not None and dataset not in (labels := {label for _, label in held}):
        raise InputError(f"no dataset `{dataset}`; {did_you_mean(dataset, labels)}")
    if "run" in tree.attrs or table not in ("estimates", "fits"):
        rows = summary(folder_of(tree).place.location, table, cell=cell, dataset=dataset)
    else:
        rows = pd.concat(map(summary_of if table == "estimates" else fits_of, trees.values()))
    if "dataset" in rows:
        keys = pd.MultiIndex.from_frame(rows[["cell", "dataset"]])
        rows = rows[keys.isin([key for key in held if dataset in (None, key[1])])]
    return rows.reset_index(drop=True)
