"""One cell's ranks of true values among posterior draws, which should be uniform."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import binom

from switchray.reporting.plots import marks
from switchray.reporting.plots.canvas import (
    BLUE,
    GREY,
    RED,
    Plot,
    add_legend,
    first,
    label,
    panels,
    styled,
)
from switchray.studies.calibration.uniformity import GRID, band, ecdf_counts

_MOST_PANELS = 12
_BAND = marks.tint(GREY, 0.3)


def ecdf_plot(calibration: pd.DataFrame, ranks: pd.DataFrame) -> Plot | None:
    """The ranks' ECDF less the uniform one, in the band that the test uses."""
    return _each_parameter(calibration, ranks, _draw_ecdf)


def ranks_plot(calibration: pd.DataFrame, ranks: pd.DataFrame) -> Plot | None:
    """Histograms of the ranks."""
    return _each_parameter(calibration, ranks, _draw_histogram)


@styled
def _each_parameter(
    calibration: pd.DataFrame,
    ranks: pd.DataFrame,
    draw: Callable[[Axes, np.ndarray, float, str], None],
) -> Plot | None:
    fractions = dict(iter(ranks.dropna(subset="fraction").groupby("parameter")["fraction"]))
    tested = calibration[calibration["parameter"].isin(fractions) & calibration["p_value"].notna()]
    rows = sorted(tested.to_dict("records"), key=lambda row: row["p_value"] > row["level"])
    shown, omitted = first(rows, _MOST_PANELS, "quantities, those that fail first")
    if not shown:
        return None
    figure, all_axes = panels(len(shown), 1.3, left=0.8, gaps=(0.8, 0.85))
    for axes, row in zip(all_axes, shown, strict=True):
        passed = row["p_value"] > row["level"]
        draw(axes, fractions[row["parameter"]].to_numpy(), row["level"], BLUE if passed else RED)
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="rank of the truth")
        axes.set_title(f"{label(row['parameter'], 18)}: {'passes' if passed else 'fails'}")
    figure.omitted = omitted
    return add_legend(figure)


def _draw_ecdf(axes: Axes, fractions: np.ndarray, level: float, colour: str) -> None:
    count = len(fractions)
    low, high = (limit / count - GRID for limit in band(count, level))
    axes.fill_between(GRID, low, high, color=_BAND, label="where a correct sampler stays")
    axes.plot(GRID, ecdf_counts(fractions) / count - GRID, color=colour)
    axes.set_ylabel("ECDF − uniform")


def _draw_histogram(axes: Axes, fractions: np.ndarray, level: float, colour: str) -> None:
    bins = int(np.clip(len(fractions) // 15, 4, 20))
    counts, edges = np.histogram(fractions, bins, (0, 1))
    low, high = binom.interval(0.99, len(fractions), 1 / bins)
    axes.axhspan(
        low, high, color=_BAND, zorder=0, label="where 99% of a correct sampler's bars end"
    )
    axes.stairs(counts, edges, color=colour, linewidth=1.3)
    axes.set(ylabel="datasets", ylim=(0, 1.1 * max(high, counts.max())))
