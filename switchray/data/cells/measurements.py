"""Missing values: the user's own codes, and cells that may or may not be one."""

from dataclasses import replace

import numpy as np

from switchray.data.cells.numbers import MAY_MEAN_ZERO, parse_number, read_numbers
from switchray.data.table import Table, log, option, quoted, trimmed
from switchray.spec.table import TableSettings

_USUAL_CODES = (-99, -999, -9999, -99999, -999.9, -999.99, 999, 9999, 99999)


def read_measurements(table: Table, column: str, settings: TableSettings) -> np.ndarray:
    """The column as floats, with NaN for what is missing."""
    cells = table.columns[column]
    if settings.missing and cells.dtype == object:
        coded = [isinstance(cell, str) and trimmed(cell) in settings.missing for cell in cells]
        cells = np.where(coded, "", cells)
        table = replace(table, columns={**table.columns, column: cells})
    values = read_numbers(table, column, settings.decimal)
    codes = [parse_number(code, ".") for code in settings.missing]
    values[np.isin(values, [code for code in codes if code is not None])] = np.nan

    unread = np.flatnonzero(np.isnan(values)).tolist()
    if words := [row for row in unread if trimmed(str(cells[row])).lower() in MAY_MEAN_ZERO]:
        _warn(table, column, words[0], "counts as missing. If it means 0, write 0; if not, list it")
    if (row := _stray_code(values)) is not None:
        _warn(table, column, row, "counts as a measurement. If it marks a missing value, list it")
    return values


def _stray_code(values: np.ndarray) -> int | None:
    """The first row with a code such as -999 that lies far from all other values."""
    coded = np.isin(values, _USUAL_CODES)
    others = np.abs(values[~coded & ~np.isnan(values)])
    if not coded.any() or not len(others):
        return None
    never_negative = not (values[~coded] < 0).any()
    stray = coded & ((np.abs(values) > 2 * others.max()) | ((values < 0) & never_negative))
    return int(stray.argmax()) if stray.any() else None


def _warn(table: Table, column: str, row: int, advice: str) -> None:
    cell = quoted(table.columns[column][row])
    log.warning(f"{table.place(column, row)}: {cell} {advice} with {option('missing', 'CODE')}.")
