"""Parts: the files in which batches of finished fits are committed, until they are merged.

A part is MAGIC, the length of its index (8 bytes), the index's CRC-32 (4 bytes), the index, and
each fit's payload. Numbers are little-endian. The index has a line for each fit: the payload's
size and CRC-32, then its record. A part of format 1 lacks the index's CRC-32.
"""

import hashlib
import struct
import time
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from uuid import uuid4

from switchray.methods.result import Status
from switchray.results.disk import Place
from switchray.results.record import Record

MAGIC, _MAGIC_OF_FORMAT_1 = b"switchray part 2", b"switchray part 1"
_HEAD, _HEAD_OF_FORMAT_1 = struct.Struct("<16sQI"), struct.Struct("<16sQ")
_SUFFIX = ".part"
_FIRST_READ = 16 << 10  # bytes; enough for the index of a few fits, which then takes one request
_PARTS_AT_ONCE = 1_000


class Entry(NamedTuple):
    """A fit as it was committed. The record stays text, a tenth the size of its objects."""

    label: str
    status: Status
    part: str
    start: int  # of its payload in the part
    end: int
    checksum: int  # of its payload
    line: bytes

    @property
    def record(self) -> Record:
        """The fit's tables and the shapes of its arrays."""
        return Record.from_json(self.line)

    @property
    def committed(self) -> float:
        """When it was committed, in seconds since 1970."""
        return int(self.part.partition("-")[0], 16) / 1e9

    def verified(self, payload: bytes | None) -> bytes | None:
        """The payload if it is the one that was committed, or else None."""
        return payload if payload is not None and zlib.crc32(payload) == self.checksum else None


def contents_digest(entries: Iterable[Entry]) -> str:
    """A digest that changes whenever a fit is added, replaced or moved."""
    places = "".join(f"{entry.part} {entry.start} {entry.checksum}\n" for entry in entries)
    return hashlib.blake2b(places.encode(), digest_size=8).hexdigest()


class Parts:
    """One cell's parts. Each index is read once, however often the cell is asked about."""

    def __init__(self, folder: Place) -> None:
        self.folder = folder
        self._indexes: dict[str, list[Entry] | None] = {}

    def add(self, fits: Sequence[tuple[Record, bytes]]) -> None:
        """Commit these fits and their payloads as one new part."""
        index = b"".join(
            b"%d %d %s\n" % (len(payload), zlib.crc32(payload), record.to_json())
            for record, payload in fits
        )
        beginning = _HEAD.pack(MAGIC, len(index), zlib.crc32(index)) + index
        name = f"{time.time_ns():016x}-{uuid4().hex[:8]}{_SUFFIX}"
        with (self.folder / name).writing() as file:
            file.write(beginning)
            file.writelines(payload for _, payload in fits)
            size = file.tell()
        self._indexes[name] = _entries(name, beginning, size)

    def indexes(self) -> dict[str, list[Entry] | None]:
        """Each part's entries, the oldest part first; None for one that is cut short or garbled."""
        sizes = {name: size for name, size in self.folder.sizes().items() if name.endswith(_SUFFIX)}
        new = [name for name in sizes if name not in self._indexes]
        for first in range(0, len(new), _PARTS_AT_ONCE):
            self._read_indexes({name: sizes[name] for name in new[first : first + _PARTS_AT_ONCE]})
        self._indexes = {n: self._indexes[n] for n in sorted(sizes) if n in self._indexes}
        return dict(self._indexes)

    def payloads(self, entries: Sequence[Entry]) -> list[bytes | None]:
        """These fits' payloads; None for one that is missing or damaged."""
        read = self.folder.read_ranges([(each.part, each.start, each.end) for each in entries])
        return [entry.verified(payload) for entry, payload in zip(entries, read, strict=True)]

    def _read_indexes(self, sizes: dict[str, int]) -> None:
        def beginnings(lengths: dict[str, int]) -> dict[str, bytes]:
            ranges = [(name, 0, min(length, sizes[name])) for name, length in lengths.items()]
            read = zip(lengths, self.folder.read_ranges(ranges), strict=True)
            return {name: content for name, content in read if content is not None}

        found = beginnings(dict.fromkeys(sizes, _FIRST_READ))
        ends = {name: _index_span(content)[1] for name, content in found.items()}
        found |= beginnings({name: end for name, end in ends.items() if end > _FIRST_READ})
        self._indexes |= {name: _entries(name, found[name], sizes[name]) for name in found}


def _index_span(beginning: bytes) -> tuple[int, int]:
    """Where a part's index starts and ends; (0, 0) if this is no part."""
    head = {MAGIC: _HEAD, _MAGIC_OF_FORMAT_1: _HEAD_OF_FORMAT_1}.get(beginning[: len(MAGIC)])
    if head is None or len(beginning) < head.size:
        return 0, 0
    return head.size, head.size + head.unpack_from(beginning)[1]


def _entries(name: str, beginning: bytes, size: int) -> list[Entry] | None:
    start, end = _index_span(beginning)
    index = beginning[start:end]
    if not index or (start == _HEAD.size and zlib.crc32(index) != _HEAD.unpack_from(beginning)[2]):
        return None
    entries = []
    for text in index.splitlines():
        try:
            length, checksum, line = text.split(b" ", 2)
            fit, start, end = Record.from_json(line), end, end + int(length)
            entries.append(Entry(fit.label, fit.status, name, start, end, int(checksum), line))
        except (ValueError, KeyError, TypeError):
            return None
    return entries if end == size else None
