"""Read a run."""

import os
from typing import Any

import xarray as xr
from zarr.storage import MemoryStore

from switchray.errors import InputError
from switchray.results.folder import RunFolder
from switchray.results.store import ROOT, is_current, write_entries


def load(run: str | os.PathLike[str], cell: str | None = None) -> xr.DataTree:
    """The fits of a run, at a path or a URL. Arrays are read when they are used.

    A run of one cell, or the `cell` named, gives that cell's tree: `posterior`, `estimates`,
    `fits` and so on. A grid gives a tree with a child for each cell. An unfinished run gives
    the fits that have finished.
    """
    folder = RunFolder(run)
    if folder.place.path.endswith(".zarr") and (folder.place / ROOT).exists():
        return open_store(folder.place.url)
    names = [record.name for record in folder.manifest.cells] if cell is None else [cell]
    trees = {name: tree for name in names if (tree := load_cell(folder, name)) is not None}
    if not trees:
        raise InputError(f"{folder}: no fit has finished yet; `switchray status` shows progress")
    if len(names) == 1:
        return trees[names[0]]
    return xr.DataTree(children=trees)


def load_cell(folder: RunFolder, cell: str) -> xr.DataTree | None:
    """None if no fit of the cell has finished."""
    place, entries = folder.store(cell), list(folder.entries(cell).values())
    if not entries:  # a store is complete without its parts
        return open_store(place.url) if (place / ROOT).exists() else None
    if is_current(place, entries):
        return open_store(place.url)
    # Only the run's driver may write to it, so fits that await merging are merged in memory.
    store = MemoryStore()
    write_entries(store, folder.cell(cell), folder.parts(cell), entries)
    return open_store(store)


def open_store(store: Any) -> xr.DataTree:
    """Open a store lazily, giving back the names that had to be changed on disk."""
    groups = xr.open_groups(store, engine="zarr", zarr_format=3)
    return xr.DataTree.from_dict({path: _own_names(group) for path, group in groups.items()})


def _own_names(group: xr.Dataset) -> xr.Dataset:
    wanted = {name: array.attrs.get("long_name", name) for name, array in group.data_vars.items()}
    taken = {*group.variables, *group.dims}
    # In a tree, `/` separates groups, so such a name stays as it was stored.
    renamed = {name: own for name, own in wanted.items() if own not in taken and "/" not in own}
    return group.rename_vars(renamed)
