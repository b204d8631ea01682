"""The evidence of the model checks: quantile residuals over time, by lag, and by rank."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from switchray.data.dataset import WEEKDAYS
from switchray.prediction.checks.statistics import Evidence, autocorrelations
from switchray.prediction.checks.verdict import weekday_numbers
from switchray.reporting.plots import marks
from switchray.reporting.plots.canvas import (
    BLUE,
    GREY,
    RED,
    Plot,
    add_legend,
    first,
    grid,
    label,
    on_axis,
    styled,
    time_axis,
)
from switchray.reporting.stored.fit_view import FitView

_MOST_COLUMNS = 3
_Z_95 = 1.96
_EXPECTED = "95% of a right model's"
_FOUND = "what the check found"


@styled
def residuals_plot(fit: FitView) -> Plot | None:
    """For each column, doubtful ones first: a panel over time, and a row of summaries under it."""
    evidence = {name: found for name in fit.names("residuals") if (found := _evidence(fit, name))}
    names = sorted(evidence, key=lambda name: not any(e.found for e in evidence[name].values()))
    columns, omitted = first(names, _MOST_COLUMNS, "observed columns")
    if not columns:
        return None
    weekdays = weekday_numbers(fit.calendar, fit.times)
    has_weeks = weekdays is not None and (fit.calendar is not None or _weekly(evidence))
    figure, panel = grid([1.5, 1.3] * len(columns), 2 + has_weeks, gaps=(0.75, 0.7))
    for index, column in enumerate(columns):
        residuals = fit.get("residuals", column, "subject", "row")
        assert residuals is not None, "a column that was checked has residuals"
        rows, found = np.isfinite(residuals), evidence[column]
        values, times, subjects = residuals[rows], fit.times[rows], np.nonzero(rows)[0]
        below = [panel(2 * index + 1, across) for across in range(2 + has_weeks)]
        wide = panel(2 * index, 0)
        left, bottom, _, height = wide.get_position().bounds
        wide.set_position((left, bottom, below[-1].get_position().x1 - left, height))
        _over_time(wide, fit, times, values, found)
        wide.set_ylabel(f"residual of {label(column, 14)}")
        _by_lag(below[0], *autocorrelations(values, times, subjects), found["autocorrelation"])
        _by_rank(below[1], values, found["spread"].found or found["outliers"].found)
        if weekdays is not None and has_weeks:
            _by_weekday(below[2], fit, weekdays[rows], values, found["weekly pattern"].found)
    figure.omitted = omitted
    return add_legend(figure)


def doubts_plot(fit: FitView) -> Plot | None:
    """The same, only for a doubtful model."""
    return residuals_plot(fit) if fit.text("model_check") == "doubtful" else None


def _evidence(fit: FitView, column: str) -> dict[str, Evidence]:
    table = fit.get("model_checks", column, "check", "evidence")
    if table is None:
        return {}
    rows = zip(fit.labels("model_checks", "check"), table.tolist(), strict=True)
    return {check: Evidence(*row) for check, row in rows}


def _weekly(evidence: Mapping[str, Mapping[str, Evidence]]) -> bool:
    return any(found["weekly pattern"].found for found in evidence.values())


def _over_time(
    axes: Axes, fit: FitView, times: np.ndarray, values: np.ndarray, found: Mapping[str, Evidence]
) -> None:
    x = on_axis(fit.calendar, times)
    axes.axhspan(-_Z_95, _Z_95, color=marks.tint(BLUE, 0.17), label=_EXPECTED)
    axes.axhline(0, color=GREY, linewidth=0.6)
    marks.dots(axes, x, values)
    for check in ("missed change", "spread by time"):
        if found[check].found:
            at = on_axis(fit.calendar, found[check].at)
            axes.axvline(at, color=RED, linestyle="--", label=_FOUND)
    if found["outliers"].found:
        largest = np.argsort(-np.abs(values))[: int(found["outliers"].size)]
        axes.plot(x[largest], values[largest], "o", color=RED, fillstyle="none", label=_FOUND)
    time_axis(axes, fit.calendar)


def _by_lag(axes: Axes, correlations: np.ndarray, pairs: np.ndarray, found: Evidence) -> None:
    lags = np.arange(1, len(correlations) + 1)
    _bars(axes, lags, correlations, pairs, (lags == found.at) & bool(found.found))
    axes.set(xlabel="lag, in rows", ylabel="autocorrelation")
    axes.set_xticks(lags[:: 1 + len(lags) // 7])


def _by_weekday(
    axes: Axes, fit: FitView, weekdays: np.ndarray, values: np.ndarray, found: bool
) -> None:
    counts, days = np.bincount(weekdays, minlength=7), np.arange(7)
    _bars(axes, days, np.bincount(weekdays, values, 7) / counts, counts, np.full(7, bool(found)))
    axes.set_xticks(days, [name[:2] for name in WEEKDAYS] if fit.calendar else list(map(str, days)))
    axes.set(xlabel="weekday" if fit.calendar else "time modulo 7", ylabel="mean residual")


def _bars(
    axes: Axes, x: np.ndarray, heights: np.ndarray, counts: np.ndarray, marked: np.ndarray
) -> None:
    """Means of `counts` independent terms each, over the range that chance would give them."""
    limit = np.where(counts > 0, _Z_95 / np.sqrt(counts), np.nan)
    axes.bar(x, 2 * limit, 1.0, -limit, color=marks.tint(BLUE, 0.17), linewidth=0)
    axes.bar(x[~marked], heights[~marked], 0.4, color=GREY)
    if marked.any():
        axes.bar(x[marked], heights[marked], 0.4, color=RED, label=_FOUND)
    axes.use_sticky_edges = False


def _by_rank(axes: Axes, values: np.ndarray, found: bool) -> None:
    """A normal quantile plot, in which a right model's residuals lie along the line."""
    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    axes.plot(expected[[0, -1]], expected[[0, -1]], color=BLUE)
    marks.dots(axes, expected, np.sort(values), color=RED if found else GREY)
    axes.set(xlabel="normal quantile", ylabel="sorted residual")
