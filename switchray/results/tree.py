"""Fits as an xarray.DataTree."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from zarr.storage import MemoryStore

from switchray.data.dataset import Dataset
from switchray.methods.result import Fit
from switchray.results.layout import Layout
from switchray.results.manifest import CellRecord
from switchray.results.record import pack
from switchray.results.store import write_store


def to_tree(cell: CellRecord, fits: Iterable[tuple[Dataset, Fit]]) -> xr.DataTree:
    """The tree that these fits would be stored as, in memory."""
    packed = [pack(dataset, fit, cell.observed) for dataset, fit in fits]
    store = MemoryStore()
    layout = Layout(record for record, _ in packed)
    write_store(store, cell, layout, ((record, record.unpack(data)) for record, data in packed))
    return open_store(store).load()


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
