"""Marks that several plots use."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from switchray.data.dataset import ABOVE, BELOW, UNCENSORED
from switchray.methods.result import QUANTILES
from switchray.reporting.plots.canvas import BLUE, INK, evenly

_BANDS = (("95%", 0.025, 0.975, 0.17), ("90%", 0.05, 0.95, 0.27), ("50%", 0.25, 0.75, 0.48))
_MOST_VERTICES = 1200
_BINS = 160
MOST_VECTOR_POINTS = 250  # more are drawn as an image, which bounds a page's size


def bands(axes: Axes, x: np.ndarray, quantiles: np.ndarray, line: str) -> None:
    """The median, and the bands that have any width, from quantiles[quantile, x]."""
    kept = np.flatnonzero(np.isfinite(x))
    kept = kept[evenly(len(kept), _MOST_VERTICES)]
    finite = np.where(np.isfinite(quantiles), quantiles, np.nan)
    at = dict(zip(QUANTILES, finite[:, kept], strict=True))
    for name, low, high, strength in _BANDS:
        if np.any(at[high] > at[low]):
            shade = tint(BLUE, strength)
            axes.fill_between(x[kept], at[low], at[high], color=shade, linewidth=0, label=name)
    axes.plot(x[kept], at[0.5], color=BLUE, label=line)


def tint(colour: str, strength: float) -> tuple[float, float, float]:
    """The colour mixed with white, as RGB; strength 1 leaves it as it is."""
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(colour))
    return red, green, blue


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, name: str = "", **style: Any) -> None:
    """Draw points, which get smaller as their number grows."""
    given = {
        "color": INK,
        "markersize": _dot_size(len(x)),
        "marker": "o",
        "markeredgewidth": 0,
        **style,
    }
    axes.plot(x, y, linestyle="", label=name, rasterized=len(x) > MOST_VECTOR_POINTS, **given)


def data(
    axes: Axes, x: np.ndarray, y: np.ndarray, censoring: np.ndarray, size: float | None = None
) -> None:
    """Observations. A censored one is an open triangle at its limit, pointing to its side."""
    size = size or _dot_size(len(x))
    exact = censoring == UNCENSORED
    dots(axes, x[exact], y[exact], "data", markersize=size)
    outline = {"markerfacecolor": "white", "markeredgewidth": size / 5, "markersize": 1.4 * size}
    for side, marker, name in ((BELOW, "v", "below a limit"), (ABOVE, "^", "above a limit")):
        if (chosen := censoring == side).any():
            dots(axes, x[chosen], y[chosen], name, marker=marker, **outline)


def _dot_size(count: int) -> float:
    return float(np.clip(45 / np.sqrt(count + 1), 1.8, 4))


def rug(axes: Axes, x: np.ndarray, colour: str, name: str) -> None:
    """Marks along the foot of the axes, of those x that are within their limits."""
    low, high = axes.get_xlim()
    if len(x := x[(low <= x) & (x <= high)]):
        style = {"marker": 6, "color": colour, "markersize": 6, "clip_on": False, "zorder": 3}
        foot = {"transform": axes.get_xaxis_transform(), "scalex": False, "scaley": False}
        dots(axes, x, np.zeros(len(x)), name, **style, **foot)


def whiskers(
    axes: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: object, name: str = ""
) -> None:
    """Upright intervals, which leave the axis' limits as they are."""
    if np.any(upper > lower):
        low, high = axes.get_ylim()
        reach = np.concatenate([lower, upper])
        reach = reach[np.isfinite(reach)]
        if len(reach):  # a few huge intervals must not flatten the rest
            ends = np.quantile(reach, [0.02, 0.98], method="nearest")
            margin = 0.04 * np.ptp(ends)
            low, high = min(low, ends[0] - margin), max(high, ends[1] + margin)
        y = np.column_stack([lower.clip(low, high), upper.clip(low, high), np.full(len(x), np.nan)])
        many = len(x) > MOST_VECTOR_POINTS
        axes.plot(np.repeat(x, 3), y.ravel(), color=colour, label=name, zorder=1, rasterized=many)
        axes.set_ylim(low, high)


def density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel density estimate of draws[draw], as points (x, density).

    It is computed on a histogram, and reflected at the ends so that a bound stays a sharp edge.
    """
    low, high = np.quantile(draws, [0.001, 0.999])
    if not high - low > 1e-12 * max(abs(low), abs(high)):
        return np.array([low, high]), np.ones(2)
    counts, edges = np.histogram(draws, _BINS, (low, high))
    step = edges[1] - edges[0]
    # The narrowest quarter of the draws sets the bandwidth, so that separate modes stay so.
    quantiles = np.quantile(draws, np.linspace(0, 1, 17))
    scale = min(draws.std(), 1.6 * np.min(quantiles[4:] - quantiles[:-4]))
    width = np.clip(scale * len(draws) ** -0.2 / step, 0.7, _BINS / 8)
    reach = int(3 * width) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    smooth = np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")
    x = np.concatenate([[low], edges[:-1] + step / 2, [high]])
    return x, np.concatenate([[0], smooth / (len(draws) * step), [0]])
