"""Read a cell's zarr store: as a tree, or fit by fit as the payloads that it was made from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from switchray.results.disk import Place, StorageError
from switchray.results.groups import Key, source_key
from switchray.results.layout import Layout
from switchray.results.parts import Entry


def open_tree(store: Place | MemoryStore) -> xr.DataTree:
    """Open a store lazily, giving back the names that had to be changed on disk."""
    opened: Any = _zarr_store(store) if isinstance(store, Place) else store
    groups = xr.open_groups(opened, engine="zarr", zarr_format=3)
    return xr.DataTree.from_dict({path: _own_names(group) for path, group in groups.items()})


class PayloadReader:
    """The inverse of `write_store`. It holds one chunk of each array, so ask for fits in order."""

    def __init__(self, store: Place, entries: Sequence[Entry]) -> None:
        self._store = store
        self._layout = Layout(entry.record for entry in entries)
        self._positions = {label: index for index, label in enumerate(self._layout.datasets)}
        self._root: zarr.Group | None = None
        self._chunks: dict[Key, tuple[range, np.ndarray]] = {}

    def payload(self, entry: Entry) -> bytes | None:
        """The fit's arrays as `record.pack` joined them; None if the store cannot be decoded."""
        record, position, pieces = entry.record, self._positions[entry.label], []
        try:
            for array in record.arrays:
                key = source_key(array.group, array.name)
                values = self._layout.taken(record, key, array, self._share(key, position))
                pieces.append(values.astype(array.dtype).tobytes())
        except StorageError:
            raise
        except (ValueError, KeyError, TypeError, RuntimeError, FileNotFoundError):
            return None  # zarr and its codecs have no common class for bad contents
        return b"".join(pieces)

    def _share(self, key: Key, position: int) -> np.ndarray:
        """One dataset's share of a stored array."""
        if key not in self._chunks or position not in self._chunks[key][0]:
            array, axis = self._array(key), self._layout.shapes[key].dataset_axis
            first = position - position % array.chunks[axis]
            held = range(first, first + array.chunks[axis])
            chunk = array[(*[slice(None)] * axis, slice(held.start, held.stop))]
            self._chunks[key] = held, np.moveaxis(chunk, axis, 0)
        held, chunk = self._chunks[key]
        return chunk[position - held.start, ...]

    def _array(self, key: Key) -> Any:
        if self._root is None:
            self._root = zarr.open_group(_zarr_store(self._store), mode="r", zarr_format=3)
        return self._root[f"{key.group}/{self._layout.stored_names[key]}"]


def _zarr_store(place: Place) -> Any:
    if place.is_local or place.is_object_store:
        return place.location
    # zarr reads from many threads, which the one connection to a remote disk (sftp, smb) forbids.
    files = {name: (place / name).read() or b"" for name in place.file_sizes()}
    return MemoryStore({name: cpu.Buffer.from_bytes(content) for name, content in files.items()})


def _own_names(group: xr.Dataset) -> xr.Dataset:
    wanted = {name: array.attrs.get("long_name", name) for name, array in group.data_vars.items()}
    taken = {*group.variables, *group.dims}
    # In a tree, `/` separates groups, so such a name stays as it was stored.
    renamed = {name: own for name, own in wanted.items() if own not in taken and "/" not in own}
    return group.rename_vars(renamed)
