"""Which series each row belongs to."""

import re
import unicodedata
from collections.abc import Collection
from datetime import datetime
from typing import Any

import numpy as np

from switchray.data.numbers import is_missing, is_number
from switchray.data.table import Table, bare_name, log, option, quoted, trimmed

_IDENTIFYING = re.compile(
    r"(^|_)(id|ids|code|no|nr|name|label|series|group|unit|site|region|country|patient|participant"
    r"|person|individual|animal|cell|well|plate|sample|batch|run|trial|condition|replicate|rep)($|_)"
)


def read_labels(table: Table, column: str, may_be_empty: bool = False) -> np.ndarray:
    """The cells as text, as typed but for the spaces around them. `NA` is a label like any."""
    cells = table.columns[column]
    # One letter has several encodings in Unicode; the first that is met stands for all.
    spellings: dict[str, str] = {}
    labels = np.array(list(map(_label, cells.tolist())), dtype=object)
    if not all(label.isascii() for label in set(labels)):
        labels[:] = [spellings.setdefault(unicodedata.normalize("NFC", s), s) for s in labels]
    if not may_be_empty:
        labels = _filled_down(table, column, labels)
    if table.guessed_encoding and (foreign := [s for s in spellings if not s.isascii()]):
        log.warning(
            f"{table.source} is not UTF-8 and was read as {table.guessed_encoding}. If "
            f"{quoted(foreign[0])} is misspelled, name the encoding with {option('encoding')}."
        )
    return labels


def _filled_down(table: Table, column: str, labels: np.ndarray) -> np.ndarray:
    """Merged cells and pivot tables give a label in the first of its rows only."""
    given = labels != ""
    if given.all():
        return labels
    if not given[0] or (given[1:] & (labels[1:] == labels[:-1])).any():
        table.refuse(~given, column, "is no label; give every row one")
    place = table.place(column, int(given.argmin()))
    log.warning(f"{place}: this and every other empty cell takes the label above it.")
    return labels[np.flatnonzero(given)[np.cumsum(given) - 1]]


def _label(cell: Any) -> str:
    if isinstance(cell, str):
        return trimmed(cell)
    if isinstance(cell, float):
        return "" if np.isnan(cell) else repr(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else str(cell)


def numbered(labels: np.ndarray) -> np.ndarray:
    """A number for each label, counting in the order of first appearance."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def check_one_series(
    table: Table, series: np.ndarray, times: np.ndarray, used: Collection[str | None]
) -> None:
    """Ask, if times repeat within a series and an unused column would tell the rows apart."""
    occasions = _pairs(series, np.unique(times, return_inverse=True)[1])
    unused = {name: cells for name, cells in table.columns.items() if name not in used}
    repeats = occasions.max() + 1 < len(occasions)
    suspects = [
        n for n, cells in unused.items() if repeats and _separates(n, cells, series, occasions)
    ]
    if suspects:
        name = max(suspects, key=_is_identifying)
        first_of_occasion = np.unique(occasions, return_index=True)[1][occasions]
        row = int(np.argmax(first_of_occasion != np.arange(len(occasions))))
        raise table.error(
            f"the time of row {table.lines[first_of_occasion[row]]} comes again, and "
            f"{' or '.join(f'`{suspect}`' for suspect in suspects)} would tell the series apart. "
            f"Say which it is: {_choices(name)}",
            row=row,
        )
    for name in filter(_is_identifying, unused):
        if _interleaves(unused[name], series, occasions):
            log.warning(
                f"{table.source}: rows with different `{name}` count as one series. If they are "
                f"several: {_choices(name)}."
            )


def _choices(name: str) -> str:
    return (
        f"{option('dataset', name)} fits each alone, "
        f"{option('subject', name)} fits them together with shared parameters, and "
        f"{option('replicates')} takes the rows as repeated measurements of one series"
    )


def _interleaves(cells: np.ndarray, series: np.ndarray, occasions: np.ndarray) -> bool:
    """Whether a column's values take turns in time, as those of series with their own times do."""
    groups = _pairs(series, numbered(np.array(list(map(_label, cells.tolist())), dtype=object)))
    turns = np.count_nonzero(np.diff(groups[np.lexsort((groups, occasions))]))
    return bool(turns > groups.max() and 2 * (groups.max() + 1) <= len(cells))


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 on for each distinct pair of numbers."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _is_identifying(name: str) -> bool:
    return bool(_IDENTIFYING.search(bare_name(name))) or name.endswith(("ID", "Id"))


def _separates(name: str, cells: np.ndarray, series: np.ndarray, occasions: np.ndarray) -> bool:
    """Whether a column names series, unlike a remark, a row number or another measurement."""
    labels = np.array(list(map(_label, cells.tolist())), dtype=object)
    values = numbered(labels)
    rows, groups = len(cells), _pairs(series, values).max() + 1
    told_apart = _pairs(occasions, values).max() + 1
    if told_apart == occasions.max() + 1 or 2 * groups > rows:
        return False
    if _is_identifying(name):
        return True
    distinct = set(labels)
    if "" in distinct:
        return False
    if not all(is_number(label) or is_missing(label) for label in distinct):
        return True
    in_blocks = np.count_nonzero(np.diff(values)) < groups
    mostly_repeated = 1.5 * occasions.max() < rows
    return bool(in_blocks or (mostly_repeated and told_apart == rows and 3 * groups <= rows))
