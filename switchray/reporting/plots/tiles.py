"""A tile for each dataset within one pair of axes, laid out as a plate if the labels are wells.

Tile (row, column) is the unit square from x = column, y = row, with row 0 at the top. One pair of
axes draws hundreds of tiles in the time that Matplotlib takes for a few subplots.
"""

import re
from collections.abc import Sequence
from math import ceil, sqrt
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from switchray.reporting.plots.canvas import INK, label
from switchray.reporting.plots.ticks import LETTER

GAP = 0.04  # around a tile, as a share of its side
_WELL = re.compile(r"([A-Pa-p])(0?[1-9]|1\d|2[0-4])")  # of a plate of up to 384


class Tiles(NamedTuple):
    """Where each label's tile is."""

    labels: Sequence[str]
    places: np.ndarray  # [label, (row, column)]
    wells: tuple[list[str], list[str]] | None  # the names of a plate's rows and columns

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        rows, columns = self.places.max(axis=0) + 1
        return int(rows), int(columns)

    def draw(self, axes: Axes, chosen: Any = slice(None), **style: Any) -> PolyCollection:
        """Draw the chosen tiles as rectangles."""
        corners = np.array([(GAP, GAP), (1 - GAP, GAP), (1 - GAP, 1 - GAP), (GAP, 1 - GAP)])
        rectangles = PolyCollection(list(self.places[chosen][:, None, ::-1] + corners), **style)
        axes.add_collection(rectangles, autolim=False)
        return rectangles

    def name(self, axes: Axes, size: float = 8) -> None:
        """Fit the axes to the tiles, and name each: by its row and column, or else inside it."""
        rows, columns = self.shape
        axes.set(xlim=(0, columns), ylim=(rows, 0), xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=size, pad=2)
        inches = axes.bbox.width / axes.figure.dpi / columns
        if self.wells:
            every = ceil(2 * LETTER / inches)
            axes.set_yticks((np.arange(rows) + 0.5)[::every], self.wells[0][::every])
            axes.set_xticks((np.arange(columns) + 0.5)[::every], self.wells[1][::every])
            return
        room = max(4, int(inches / LETTER * 9 / size) - 1)
        for name, (row, column) in zip(self.labels, self.places, strict=True):
            x, y = column + 2 * GAP, row + 1.5 * GAP
            axes.text(x, y, label(name, room), va="top", color=INK, fontsize=size)


def arrange(labels: Sequence[str]) -> Tiles:
    """The used part of a plate if all labels are wells, such as `B7`; or else rows in order."""
    wells = [match for name in labels if (match := _WELL.fullmatch(name))]
    places = np.array([(ascii_uppercase.index(m[1].upper()), int(m[2]) - 1) for m in wells])
    # Labels with one letter, such as P1 to P20, are more often patients than wells.
    if len(np.unique(places, axis=0)) == len(labels) and np.ptp(places[:, 0]) > 0:
        (top, left), (bottom, right) = places.min(axis=0), places.max(axis=0) + 1
        names = list(ascii_uppercase[top:bottom]), [str(n + 1) for n in range(left, right)]
        return Tiles(labels, places - (top, left), names)
    columns = min(ceil(sqrt(len(labels))), 12)
    return Tiles(labels, np.column_stack(divmod(np.arange(len(labels)), columns)), None)
