"""Plots of an optimisation: where the starts ended, and profile likelihoods."""

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from switchray.reporting.plots import marks
from switchray.reporting.plots.canvas import (
    BLUE,
    GREY,
    Plot,
    add_legend,
    first,
    grid,
    name_axis,
    on_axis,
    panels,
    styled,
)
from switchray.reporting.stored.fit_view import FitView
from switchray.spec.labels import base_name

_MOST_PANELS = 12


@styled
def starts_plot(fit: FitView) -> Plot | None:
    """The waterfall: where each start ended, the best first."""
    values = fit.get("optimisation", "start_value", "start")
    if values is None or len(values := np.sort(values[np.isfinite(values)])[::-1]) < 2:
        return None
    figure, panel = grid([1.8], 1)
    axes, behind = panel(0, 0), values[0] - values
    marks.dots(axes, np.arange(len(values)) + 1, behind, color=BLUE, markersize=4.5)
    axes.set_yscale("symlog", linthresh=1)
    decades = int(np.log10(max(behind[-1], 1))) + 1
    ticks = [0, *10.0 ** np.arange(0, decades + 1, 1 + decades // 6)]
    axes.set_yticks(ticks)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="start, best first", ylabel="below the best", ylim=(-0.3, 10.0**decades))
    return figure


@styled
def profiles_plot(fit: FitView) -> Plot | None:
    """Each profile likelihood, as its drop below the maximum."""
    dims = ("parameter", "profile_point")
    values, drops = fit.get("profile", "value", *dims), fit.get("profile", "drop", *dims)
    thresholds = fit.get("profile", "threshold", "parameter")
    if values is None or drops is None or thresholds is None:
        return None
    names = fit.labels("profile", "parameter")
    shown, omitted = first(
        np.flatnonzero(np.isfinite(drops).any(axis=1)).tolist(), _MOST_PANELS, "profiles"
    )
    if not shown:
        return None
    figure, all_axes = panels(len(shown), 1.4, left=0.7, gaps=(0.7, 0.75))
    for axes, index in zip(all_axes, shown, strict=True):
        dated, top = fit.is_date(base_name(names[index])), 4 * thresholds[index]
        x, drop = on_axis(fit.calendar if dated else None, values[index]), drops[index]
        near = np.convolve(drop < top, [1, 1, 1], "full")[1:-1] > 0  # and the next point beyond
        kept = slice(near.argmax(), len(near) - near[::-1].argmax())
        axes.plot(x[kept], np.minimum(drop[kept], 1e3 * top), ".-", color=BLUE, markersize=4)
        axes.axhline(
            thresholds[index], color=GREY, linestyle="--", label="the 95% interval lies below"
        )
        top = min(top, 1.15 * max(np.nanmax(drop), thresholds[index]))
        axes.set(ylim=(-0.05 * top, top), ylabel="below the best")
        name_axis(axes.xaxis, names[index], dated)
    figure.omitted = omitted
    return add_legend(figure)
