"""A table's cells as they were saved, before any is read as a number, a date or a label."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchray.errors import InputError, did_you_mean

MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 40_000_000
HEADER_SEARCH_ROWS = 200

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    # Numeric arrays, or object arrays of text, numbers and datetimes in which "" is a blank.
    columns: Mapping[str, np.ndarray]
    lines: np.ndarray  # each row's number as an editor or a spreadsheet shows it
    repeated: frozenset[str] = frozenset()  # names that head more than one column
    separator: str = ""  # of a text file
    has_quoted_commas: bool = False  # as in "1,5": then a CSV's points need not be decimal
    guessed_encoding: str | None = None
    datasets: np.ndarray | None = None  # each row's label, for messages

    def take(self, rows: np.ndarray) -> Table:
        return replace(
            self,
            columns={name: cells[rows] for name, cells in self.columns.items()},
            lines=self.lines[rows],
            datasets=None if self.datasets is None else self.datasets[rows],
        )

    def find(self, name: str, taken: Collection[str | None] = ()) -> str | None:
        """The column called `name`, or else the one that differs in case, spacing or a unit."""
        free = [column for column in self.columns if column not in taken]
        for spelling in (str, _plain, bare_name):
            found = [column for column in free if spelling(column) == spelling(name)]
            if len(found) > 1 or self.repeated.intersection(found):
                listed = " and ".join(f"`{column}`" for column in found)
                raise self.error(f"more than one column could be `{name}` ({listed}); rename one")
            if found:
                return found[0]
        return None

    def require(self, name: str, purpose: str, taken: Collection[str | None] = ()) -> str:
        if (column := self.find(name, taken)) is None:
            hint = did_you_mean(name, [other for other in self.columns if other not in taken])
            raise self.error(f"there is no column `{name}`, {purpose}; {hint}")
        return column

    def error(self, message: str, column: str | None = None, row: int | None = None) -> InputError:
        return InputError(f"{self.place(column, row)}: {message}")

    def place(self, column: str | None, row: int | None) -> str:
        place = [self.source]
        if row is not None and self.datasets is not None:
            place.append(f"dataset `{self.datasets[row]}`")
        if column is not None:
            place.append(f"column `{column}`")
        if row is not None:
            place.append(f"row {self.lines[row]}")
        return ", ".join(place)

    def refuse(self, bad: np.ndarray, column: str, message: str) -> None:
        """Raise for the first bad row. The message goes on from the cell: "is negative"."""
        if not bad.any():
            return
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" (and {others} more like it)" if others else ""
        raise self.error(f"{quoted(self.columns[column][row])} {message}{more}", column, row)


def quoted(cell: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(cell).strip()[:61])
    return f"`{text[:60]}{'...' * (len(text) > 60)}`" if text else "an empty cell"


def option(key: str, value: str = "") -> str:
    """An option as it is spelled on the command line and in an experiment."""
    flag = f"--{key.replace('_', '-')} {value}".strip()
    return f"`{flag}` (`data.{key}` in an experiment)"


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b\u200e\u200f\x1a").strip()


def _plain(name: str) -> str:
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", trimmed(name)).casefold())


def bare_name(name: str) -> str:
    """A name without its case, spacing, unit in brackets, or a comment sign before it."""
    return _plain(re.sub(r"^#|(?<=\S)\s{0,3}(\([^()]*\)|\[[^\[\]]*\]|[:*])$", "", trimmed(name)))


def find_header(rows: Sequence[Sequence[Any]], expected: Iterable[str]) -> tuple[int, int]:
    """The header's index among the rows, and how many of the expected names it holds."""
    wanted = set(map(bare_name, expected))
    texts = [
        [cell for cell in row[:MAX_COLUMNS] if isinstance(cell, str) and cell.strip()]
        for row in rows[:HEADER_SEARCH_ROWS]
    ]
    matches = [len(wanted.intersection(map(bare_name, row))) for row in texts]
    if not any(matches):
        return max(range(len(texts)), key=lambda i: len(texts[i]), default=0), 0
    best = max(range(len(texts)), key=matches.__getitem__)
    return best, matches[best]


def check_size(source: str, rows: int, columns: int) -> None:
    sizes = {"rows": (rows, MAX_ROWS), "columns": (columns, MAX_COLUMNS)}
    for what, (size, limit) in {**sizes, "cells": (rows * columns, MAX_CELLS)}.items():
        if size > limit:
            raise InputError(f"{source}: more than {limit:,} {what}; split it into several tables")


def from_columns(
    source: str, header: Sequence[Any], columns: Iterable[np.ndarray], lines: np.ndarray
) -> Table:
    names = [trimmed(str(name)) or f"column {i + 1}" for i, name in enumerate(header)]
    repeated = frozenset(name for name, count in Counter(names).items() if count > 1)
    return Table(source, dict(zip(names, columns, strict=True)), lines, repeated)


def from_rows(source: str, header: list[Any], rows: list[list[Any]], lines: list[int]) -> Table:
    """Rows may be shorter than the header, but not longer."""
    width = len(header)
    check_size(source, len(rows), width)
    filled = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    cells = np.array(filled, dtype=object).reshape(len(rows), width)
    return from_columns(source, header, cells.T, np.array(lines, dtype=int))
