"""Many fits at once, from the rows of `summary.csv`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from switchray.reporting.plots import marks
from switchray.reporting.plots.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    Plot,
    add_legend,
    evenly,
    first,
    grid,
    label,
    name_axis,
    panels,
    styled,
)
from switchray.reporting.plots.ticks import LETTER
from switchray.reporting.stored.outliers import outlying_estimates
from switchray.results.tables import has_conditional_intervals, time_unit_of
from switchray.spec.calendar import days_in
from switchray.spec.labels import base_name

_MOST_PANELS, _MOST_COMPARED, _MOST_CELLS, _MOST_POINTS = 12, 9, 40, 2000
_MOST_LISTED = 30  # datasets that each get a labelled row
_MOST_NAMED = 3  # at either end of a panel of more
_PLACES = ["estimate", "lower", "upper", "truth"]


@styled
def estimates_plot(summary: pd.DataFrame) -> Plot | None:
    """One cell's estimates: against the truth where that varies, and otherwise by dataset."""
    shown, omitted = first(by_parameter(summary), _MOST_PANELS, "quantities")
    if not shown:
        return None
    datasets = list(dict.fromkeys(summary["dataset"]))
    if len(datasets) <= _MOST_LISTED and all(rows["truth"].nunique() < 2 for _, rows, _ in shown):
        return _side_by_side(shown, "dataset", datasets, omitted)
    outliers = outlying_estimates(summary)
    figure, all_axes = panels(len(shown), 1.8, left=1.0, gaps=(0.95, 0.8))
    for axes, (name, rows, dated) in zip(all_axes, shown, strict=True):
        rows = rows.sort_values("estimate").iloc[evenly(len(rows), _MOST_POINTS)]
        if rows["truth"].nunique() > 1:
            _draw_estimates(axes, rows["truth"].to_numpy(), rows)
            axes.axline(
                (rows["truth"].median(),) * 2, slope=1, color=INK, linewidth=0.8, label="truth"
            )
            name_axis(axes.xaxis, f"true {label(name, 19)}", dated)
        else:
            _draw_in_order(axes, rows, outliers[outliers["parameter"] == name])
        name_axis(axes.yaxis, name, dated)
    figure.omitted = omitted
    return add_legend(figure)


@styled
def cells_plot(summary: pd.DataFrame, every_cell: Sequence[str]) -> Plot | None:
    """The cells of a grid side by side: errors where the truth is known, or else estimates."""
    cells, more_cells = first(every_cell, _MOST_CELLS, "cells")
    if summary["cell"].nunique() < 2:
        return None
    parameters = by_parameter(summary[summary["cell"].isin(cells)])
    parameters.sort(key=lambda each: each[1]["cell"].nunique() < 2)
    shown, more = first(parameters, _MOST_COMPARED if len(cells) < 13 else 4, "quantities")
    if not shown:
        return None
    return _side_by_side(shown, "cell", cells, f"{more_cells} {more}".strip())


def by_parameter(summary: pd.DataFrame) -> list[tuple[str, pd.DataFrame, bool]]:
    """Each parameter's rows, subjects pooled, with dates as places on an axis."""
    found = []
    known = summary[np.isfinite(summary["estimate"])]
    names = [base_name(name) for name in known["parameter"]]
    for name, rows in known.groupby(np.array(names), sort=False):
        dated = "estimate_date" in rows and bool(rows["estimate_date"].notna().all())
        if dated:
            moments = np.array(rows["estimate_date"].tolist(), "datetime64[ms]")
            later = rows[_PLACES].sub(rows["estimate"], axis=0) * days_in(time_unit_of(rows))
            rows = rows.assign(**later.add(dates.date2num(moments), axis=0))
        found.append((str(name), rows, dated))
    return found


def _interval_label(rows: pd.DataFrame) -> str:
    if not has_conditional_intervals(rows):
        return "95% interval"
    return "interval; too narrow where detected times are taken as exact"


def _side_by_side(
    quantities: Sequence[tuple[str, pd.DataFrame, bool]],
    key: str,
    labels: Sequence[str],
    omitted: str,
) -> Plot:
    """A forest plot: a panel for each quantity, with a row for each label in the column `key`."""
    names = _distinct(labels)
    left = 0.4 + LETTER * max(map(len, names))
    columns = 2 if left > 2 or len(quantities) in (1, 2, 4) else 3
    heights = [0.2 + 0.2 * len(labels)] * -(-len(quantities) // columns)
    figure, panel = grid(heights, columns, left, (0.5, 0.75), len(quantities))
    for index, (name, rows, dated) in enumerate(quantities):
        axes = panel(*divmod(index, columns))
        _draw_rows(axes, name, rows.assign(row=rows[key].map(list(labels).index)), dated)
        axes.set_yticks(range(len(labels)), names if index % columns == 0 else [""] * len(labels))
        axes.set_ylim(len(labels) - 0.3, -0.7)
    figure.omitted = omitted
    return add_legend(figure)


def _draw_estimates(axes: Axes, x: np.ndarray, rows: pd.DataFrame) -> None:
    estimate, lower, upper, truth = rows[_PLACES].to_numpy().T
    missed = (truth < lower) | (truth > upper)
    marks.dots(axes, x[~missed], estimate[~missed], "estimate", color=BLUE)
    if missed.any():
        name = "its interval misses the truth"
        marks.dots(axes, x[missed], estimate[missed], name, color=RED, marker="D")
    if np.isfinite(truth).any():
        axes.update_datalim([(np.nanmin(x), np.nanmin(truth)), (np.nanmax(x), np.nanmax(truth))])
    marks.whiskers(axes, x, lower, upper, marks.tint(BLUE, 0.35), _interval_label(rows))


def _draw_in_order(axes: Axes, rows: pd.DataFrame, outliers: pd.DataFrame) -> None:
    """Sorted estimates, with the datasets at both ends named: all that stand out, or else one."""
    x = np.arange(len(rows)) + 1.0
    _draw_estimates(axes, x, rows)
    if rows["truth"].notna().any():
        axes.axhline(rows["truth"].median(), color=INK, linewidth=0.8, label="truth")
    apart = rows["dataset"].isin(outliers["dataset"]).to_numpy()
    y, names = rows["estimate"].to_numpy(), rows["dataset"].to_numpy()
    if apart.any():
        marks.dots(axes, x[apart], y[apart], "stands out", color=RED, markersize=5)
    half = len(rows) // 2
    for end, side in ((np.arange(half), 1), (np.arange(len(rows) - 1, half, -1), -1)):
        named = end[apart[end]][:_MOST_NAMED] if apart[end].any() else end[:1]
        if len(named):
            text = ", ".join(label(name, 22 // len(named)) for name in names[named])
            axes.annotate(
                text,
                (x[named[0]], y[named[0]]),
                xytext=(6 * side, -2 * side),  # where the rising line of estimates is not
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=7.5,
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
            )
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_xlabel("estimates, in order")


def _draw_rows(axes: Axes, name: str, rows: pd.DataFrame, dated: bool) -> None:
    """Each `row`'s estimate with its interval, or the spread of its several estimates."""
    if rows["row"].is_unique:
        y = rows["row"].to_numpy()
        if rows["lower"].notna().any():
            axes.hlines(y, rows["lower"], rows["upper"], color=BLUE, label=_interval_label(rows))
        marks.dots(axes, rows["estimate"].to_numpy(), y, "estimate", color=BLUE, markersize=5)
        if rows["truth"].notna().any():
            axes.plot(rows["truth"], y, "|", color=INK, markersize=10, label="truth")
        name_axis(axes.xaxis, name, dated)
        return
    errors = bool(rows["truth"].notna().any())
    values = rows["estimate"] - rows["truth"] if errors else rows["estimate"]
    spread = (
        values.groupby(rows["row"].to_numpy()).quantile([0.05, 0.25, 0.5, 0.75, 0.95]).unstack()
    )
    y = spread.index
    axes.hlines(y, spread[0.05], spread[0.95], color=BLUE, linewidth=1, label="90% of estimates")
    axes.hlines(y, spread[0.25], spread[0.75], color=BLUE, linewidth=5, label="half of them")
    axes.plot(spread[0.5], y, "o", color="white", mec=INK, markersize=5, label="median")
    if errors:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        axes.set_xlabel(f"error in {label(name, 18)}{' (days)' if dated else ''}")
    else:
        name_axis(axes.xaxis, name, dated)


def _distinct(cells: Sequence[str]) -> list[str]:
    """Names short enough for an axis; numbered, as in the page's table, if cut short."""
    names = [label(cell, 40) for cell in cells]
    return names if names == list(cells) else [f"{x} ({n})" for n, x in enumerate(names, start=1)]
