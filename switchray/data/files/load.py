"""Any source of a table, told apart by its content and not by its name."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias
from urllib.parse import urlsplit

import numpy as np

from switchray.data.files.text import read_text
from switchray.data.table import Table, check_size, from_columns
from switchray.errors import InputError
from switchray.spec.table import TableSettings

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"

MAX_BYTES = 500_000_000


def read_table(source: Source, settings: TableSettings, expected: Collection[str]) -> Table:
    """The cells of a file, URL or DataFrame. Its header is the row with the `expected` names."""
    if isinstance(source, str | os.PathLike):
        table = _read_file(os.fspath(source), settings, expected)
    else:
        table = _from_frame(source, "the DataFrame")
    if not len(table.lines):
        raise table.error("a table needs a header, and rows of data below it")
    return table


def read_side_table(source: Source, settings: TableSettings, expected: Collection[str]) -> Table:
    """A table that comes with the data. The data's `settings` only settle a doubtful encoding."""
    table = read_table(source, TableSettings(), expected)
    if table.guessed_encoding and settings.encoding:
        table = read_table(source, TableSettings(encoding=settings.encoding), expected)
    table.warn_of_short_rows()
    return table


def _read_file(location: str, settings: TableSettings, expected: Collection[str]) -> Table:
    name = _without_secrets(location)
    content = _download(location, name) if "://" in location else _load(location)
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_bounded(gzip.open(io.BytesIO(content)), name)  # noqa: SIM115
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name}: the gzip file is damaged; fetch it again") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an old or encrypted workbook; save it as plain xlsx or CSV")
    if not content.startswith((b"PK\x03\x04", b"PAR1\x15")):
        return read_text(content, name, settings.encoding, expected)
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content, name)
        from switchray.data.files.workbook import read_workbook

        return read_workbook(content, name, settings.sheet, expected)
    except InputError:
        raise
    except Exception as error:  # neither library has one kind of error for a damaged file
        raise InputError(
            f"{name}: not a readable xlsx or Parquet file ({error}); save it again, or as CSV"
        ) from None


def _without_secrets(location: str) -> str:
    """A URL without its password and its signature, fit for messages."""
    if "://" not in location:
        return location
    parts = urlsplit(location)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _load(path: str) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            return _read_bounded(file, path)
    except OSError as error:
        reason = (error.strerror or "cannot be read").lower()
        raise InputError(f"{path}: {reason}; give the path of a table, such as a CSV") from None


def _download(url: str, name: str) -> bytes:
    import fsspec

    try:
        filesystem, path = fsspec.url_to_fs(url)
        # In one stream, since plain web servers do not serve ranges.
        streamed = {"block_size": 0} if url.startswith("http") else {}
        with filesystem.open(path, "rb", **streamed) as file:
            return _read_bounded(file, name)
    except InputError:
        raise
    except Exception as error:  # each protocol brings errors of its own
        reason = str(error) if isinstance(error, ImportError) else type(error).__name__
        raise InputError(f"{name}: cannot be fetched ({reason}); check the address") from None


def _read_bounded(file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    content = io.BytesIO()
    while block := file.read(1 << 24):
        content.write(block)
        if content.tell() > MAX_BYTES:
            raise InputError(f"{name}: more than {MAX_BYTES:,} bytes; split it into several tables")
    return content.getvalue()


def _read_parquet(content: bytes, name: str) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(io.BytesIO(content))
    check_size(name, file.metadata.num_rows, file.metadata.num_columns)
    return _from_frame(file.read().to_pandas(), name)


def _from_frame(frame: Any, name: str) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "to_pandas"):  # Polars, Arrow
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"data: give a path or a pandas DataFrame, not {type(frame).__name__}")
    check_size(name, *frame.shape)
    index = frame.index
    unnamed_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.name is None
    unnamed_durations = isinstance(index, pd.TimedeltaIndex) and index.name is None
    levels = ["date"] if unnamed_dates else ["time"] if unnamed_durations else index.names
    named = [
        (level, index.get_level_values(i).to_series())
        for i, level in enumerate(levels)
        if level is not None and level not in frame.columns
    ]
    named += frame.items()
    numbered = index.dtype.kind == "i" and index.is_unique and index.name is None
    lines = index.to_numpy(dtype=int) if numbered else np.arange(len(frame))
    return from_columns(name, [n for n, _ in named], [_cells(c) for _, c in named], lines)


def _cells(column: Any) -> np.ndarray:
    if column.dtype == np.float32:  # by its digits, so that 0.1 stays 0.1
        return column.to_numpy().astype(str).astype(float)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy()
    if hasattr(column.dtype, "freq"):
        column = column.dt.start_time
    return np.where(column.isna(), "", column.astype(object))
