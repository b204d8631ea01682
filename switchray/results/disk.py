"""A place on any fsspec file system, with writes that are whole or absent."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from switchray.errors import InputError

ASIDE = ".writing-"  # starts the name of whatever is not yet, or no longer, in place


class StorageError(InputError):
    """The run's storage cannot be reached, or is full."""


@dataclass(frozen=True)
class Place:
    """A file or folder. Its path is literal: `*` and `[` are ordinary characters."""

    fs: AbstractFileSystem
    path: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Place:
        text = os.fspath(location)
        if "://" not in text:
            return cls(LocalFileSystem(), Path(text).expanduser().absolute().as_posix())
        try:
            # Another process may be writing the run, so a remembered listing would mislead.
            fs, path = url_to_fs(text, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            remedy = "install switchray[s3]" if text.startswith("s3") else "check the URL"
            raise StorageError(f"{text}: {error}; {remedy}") from None
        return cls(fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> Place:
        return Place(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        if not self.is_local:
            return self.url
        path, here = Path(self.path), Path.cwd()
        return str(path.relative_to(here) if path.is_relative_to(here) else path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def url(self) -> str:
        """An absolute path or a URL."""
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    def exists(self) -> bool:
        with self._explained("read"):
            return bool(self.fs.exists(self.path))

    def sizes(self) -> dict[str, int]:
        """What the folder holds, by name; nothing if it does not exist."""
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            entries = self.fs.ls(self.path, detail=True)
            return {e["name"].rstrip("/").rpartition("/")[2]: e["size"] for e in entries}
        return {}

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return bytes(self.fs.cat_file(self.path, start=start, end=end))
        return None

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> list[bytes]:
        """Many (name, start, end) in this folder; an object store serves them concurrently."""
        names, starts, ends = map(list, zip(*ranges, strict=True))
        with self._explained("read"):
            paths = [f"{self.path}/{name}" for name in names]
            return list(self.fs.cat_ranges(paths, starts, ends, on_error="raise"))

    def write(self, content: bytes) -> None:
        with self.writing() as file:
            file.write(content)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """A file to fill, which takes this place only once it is complete."""
        with self._explained("write"), self._aside() as aside:
            with aside.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if self.is_local:
                aside.replace(self.path)
            else:
                self._upload(aside)

    @contextmanager
    def writing_folder(self, marker: str) -> Iterator[Path]:
        """A local folder to fill, which then replaces this one.

        An object store cannot rename, so there the file `marker` goes first and returns last.
        """
        with self._explained("write"), self._aside() as aside:
            yield aside
            if self.is_local:
                with self._aside() as old:
                    with suppress(FileNotFoundError):
                        os.rename(self.path, old)
                    aside.rename(self.path)
                return
            (self / marker).remove()
            self.remove()
            files = [file for file in aside.rglob("*") if file.is_file() and file != aside / marker]
            targets = [f"{self.path}/{file.relative_to(aside).as_posix()}" for file in files]
            self.fs.put(list(map(str, files)), targets)
            (self / marker)._upload(aside / marker)

    def remove(self) -> None:
        with self._explained("write"), suppress(FileNotFoundError):
            if self.is_local:
                _remove_local(Path(self.path))
            elif files := self.fs.find(self.path):
                for file in files:
                    self.fs.rm_file(file)

    def remove_leftovers(self) -> None:
        """Clear this folder of what a killed writer left aside."""
        for name in self.sizes():
            if name.startswith(ASIDE):
                (self / name).remove()

    def _upload(self, file: Path) -> None:
        # An object appears whole by itself; a remote disk (sftp, smb) needs a rename for that.
        if self.fs.async_impl:
            self.fs.put_file(str(file), self.path)
            return
        folder = self.path.rpartition("/")[0]
        aside = f"{folder}/{ASIDE}{uuid4().hex}"
        self.fs.makedirs(folder, exist_ok=True)
        self.fs.put_file(str(file), aside)
        self.fs.mv(aside, self.path)

    @contextmanager
    def _aside(self) -> Iterator[Path]:
        folder = Path(self.path).parent if self.is_local else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        aside = folder / f"{ASIDE}{uuid4().hex}"
        try:
            yield aside
        finally:
            with suppress(OSError):
                _remove_local(aside)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not _is_storage_fault(error):
                raise
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise StorageError(
                    f"{self}: the disk is full. Finished fits are safe; "
                    "free some space and give the same command again to resume."
                ) from None
            reason = getattr(error, "strerror", None) or error
            remedy = "the path and its permissions" if self.is_local else "the URL and credentials"
            raise StorageError(f"{self}: cannot {action}: {reason}; check {remedy}") from None


def _is_storage_fault(error: Any) -> bool:
    client = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError) or client in ("botocore", "aiobotocore", "aiohttp", "gcsfs")


def _remove_local(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
