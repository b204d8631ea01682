"""Parts: the files in which batches of finished fits are committed.

A part is MAGIC, the length of its index as 8 little-endian bytes, the index, and each fit's
payload. The index has a line for each fit: the payload's size and CRC-32, then its record.
"""

import hashlib
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from uuid import uuid4

from switchray.methods.result import Groups, Status
from switchray.results.disk import Place, StorageError
from switchray.results.record import Record

MAGIC = b"switchray part 1"
_HEAD = len(MAGIC) + 8
_SUFFIX = ".part"
_READ_BYTES, _READ_FITS = 32 << 20, 256


class Entry(NamedTuple):
    """Where one fit is. The record stays text, which is a tenth the size of its objects."""

    status: Status
    part: str
    start: int
    end: int
    checksum: int
    line: bytes

    @property
    def record(self) -> Record:
        return Record.from_json(self.line)

    @property
    def committed(self) -> float:
        """In seconds since 1970."""
        return int(self.part.partition("-")[0], 16) / 1e9


def contents_digest(entries: Iterable[Entry]) -> str:
    """Changes whenever a fit is added, replaced or moved."""
    places = "".join(f"{entry.part} {entry.start} {entry.checksum}\n" for entry in entries)
    return hashlib.blake2b(places.encode(), digest_size=8).hexdigest()


class Parts:
    """One cell's parts. Each is read once, however often the cell is asked about."""

    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._read: dict[str, dict[str, Entry]] = {}

    def add(self, fits: Iterable[tuple[Record, bytes]]) -> None:
        fits = list(fits)
        index = b"".join(
            b"%d %d %s\n" % (len(payload), zlib.crc32(payload), record.to_json())
            for record, payload in fits
        )
        name = f"{time.time_ns():016x}-{uuid4().hex[:8]}{_SUFFIX}"
        with (self._folder / name).writing() as file:
            file.write(MAGIC + len(index).to_bytes(8, "little") + index)
            file.writelines(payload for _, payload in fits)

    def entries(self) -> dict[str, Entry]:
        """Each dataset's fit: the first that did not fail, or else the latest."""
        chosen: dict[str, Entry] = {}
        for name, size in sorted(self._folder.sizes().items()):
            if name.endswith(_SUFFIX) and name not in self._read:
                self._read[name] = self._index(name, size)
            for label, entry in self._read.get(name, {}).items():
                if label not in chosen or chosen[label].status == "failed":
                    chosen[label] = entry
        return chosen

    def arrays(self, entries: Sequence[Entry]) -> Iterator[tuple[Record, Groups]]:
        """The fits in this order, read a few at a time."""
        largest = max(entry.end - entry.start for entry in entries)
        step = min(_READ_FITS, max(1, _READ_BYTES // max(1, largest)))
        for first in range(0, len(entries), step):
            yield from self._unpacked(entries[first : first + step])

    def _unpacked(self, entries: Sequence[Entry]) -> Iterator[tuple[Record, Groups]]:
        ranges = [(entry.part, entry.start, entry.end) for entry in entries]
        ranges = [(part, start, end) for part, start, end in ranges if end > start]
        payloads = iter(self._folder.read_ranges(ranges) if ranges else ())
        for entry in entries:
            payload = next(payloads) if entry.end > entry.start else b""
            if zlib.crc32(payload) != entry.checksum:
                raise StorageError(
                    f"{self._folder / entry.part}: damaged; delete this file and give the "
                    "run's command again, which repeats only the fits that it held"
                )
            record = entry.record
            yield record, record.unpack(payload)

    def _index(self, name: str, size: int) -> dict[str, Entry]:
        """Nothing for a part that was cut short or garbled, so that its fits are done again."""
        part = self._folder / name
        head = part.read(0, _HEAD) if size > _HEAD else None
        if not head or not head.startswith(MAGIC):
            return {}
        end = _HEAD + int.from_bytes(head[len(MAGIC) :], "little")
        entries = {}
        for text in (part.read(_HEAD, min(end, size)) or b"").splitlines():
            try:
                length, checksum, line = text.split(b" ", 2)
                record, start, end = Record.from_json(line), end, end + int(length)
                entries[record.label] = Entry(record.status, name, start, end, int(checksum), line)
            except (ValueError, KeyError, TypeError):
                return {}
        return entries if end == size else {}
