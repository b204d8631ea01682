"""What all plots share: colours, a grid of panels, axes of dates, and saving."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from io import BytesIO
from math import ceil
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

P = ParamSpec("P")
R = TypeVar("R")

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#F0E442", "#000000")
INK, GREY = "#222222", "#888888"

WIDTH = 9.0  # inches, like all lengths here
LETTER = 0.075  # the width of an average one
_RIGHT, _TOP, _BELOW, _LEGEND = 0.35, 0.33, 0.65, 0.27
_STEPS = [1, 2, 5, 10]
_STYLE: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.parse_math": False,  # a `$` in a label is a dollar
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.titlepad": 13,  # clear of an axis' power of ten
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.offset_threshold": 5,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": "switchray",
}
_DATE_FORMATS = {  # by the days between ticks
    365.0: "%Y",
    30.0: "%b %Y",
    1.0: "%d %b",
    1 / 24: "%d %b\n%H:%M",
    1 / 1440: "%H:%M",
    1 / 86_400: "%H:%M:%S",
}


class Plot(Figure):
    """A figure that a notebook shows without pyplot. `omitted` says what did not fit in."""

    omitted = ""

    def content(self, format: str) -> bytes:
        file = BytesIO()
        with _style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(file, format=format, dpi=144, metadata={"Date": None})
        return file.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.content("png"), {"width": round(self.get_figwidth() * 96)}


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    @wraps(draw)
    def drawn(*arguments: P.args, **options: P.kwargs) -> R:
        with _style():
            return draw(*arguments, **options)

    return drawn


@contextmanager
def _style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), np.errstate(all="ignore"):
        yield


def grid(
    heights: Sequence[float], columns: int, left: float = 0.9, gaps: Sequence[float] = (0.85, 0.85)
) -> tuple[Plot, Callable[..., Axes]]:
    """A figure, and a function that adds the panel at (row, column).

    Margins are fixed, since Matplotlib's layout engines take longer than the drawing itself.
    """
    across, down = gaps
    total = _LEGEND + _TOP + sum(heights) + down * (len(heights) - 1) + _BELOW
    width = (WIDTH - left - _RIGHT - across * (columns - 1)) / columns
    figure = Plot(figsize=(WIDTH, total), layout="none")

    def panel(row: int, column: int, **options: Any) -> Axes:
        x, y = left + column * (width + across), sum(heights[row + 1 :])
        y += _BELOW + down * (len(heights) - 1 - row)
        axes = figure.add_axes(
            (x / WIDTH, y / total, width / WIDTH, heights[row] / total), **options
        )
        axes.xaxis.set_major_locator(_SpacedTicks(width))
        axes.xaxis.OFFSETTEXTPAD = 18  # below the name of the axis
        axes.yaxis.set_major_locator(
            MaxNLocator(max(4, min(int(heights[row] / 0.3), 8)), steps=_STEPS)
        )
        return axes

    return figure, panel


def panels(count: int, height: float = 1.6, **margins: Any) -> tuple[Plot, list[Axes]]:
    """Up to three in a row."""
    columns = 2 if count in (1, 2, 4) else 3
    figure, panel = grid([height] * ceil(count / columns), columns, **margins)
    return figure, [panel(*divmod(index, columns)) for index in range(count)]


class _SpacedTicks(MaxNLocator):
    """As many ticks as a panel of this width has room to label."""

    def __init__(self, width: float) -> None:
        super().__init__(min(max(int(width / 0.55), 3), 10), steps=_STEPS)
        self._width = width

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        step = ticks[1] - ticks[0]
        decimals = max(0, -int(np.floor(np.log10(step) + 1e-9)))
        letters = min(8, max(len(f"{tick:.{decimals}f}") for tick in ticks))
        every = ceil((letters + 1) * LETTER / (self._width * step / abs(vmax - vmin or step)))
        shown = ticks[(min(vmin, vmax) <= ticks) & (ticks <= max(vmin, vmax))]
        return shown[::every] if every > 1 else ticks


def add_legend(figure: Plot) -> Plot:
    """One entry for each label that any panel uses, above the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = entries | {x: h for h, x in zip(handles, labels, strict=True) if x not in entries}
    if entries:
        width = sum(len(text) * 0.85 * LETTER + 0.42 for text in entries)
        columns = ceil(len(entries) / ceil(width / (WIDTH - 0.3)))
        options = {
            "ncols": columns,
            "columnspacing": 1.2,
            "handlelength": 1.5,
            "handletextpad": 0.5,
            "fontsize": 8.5,
        }
        figure.legend(entries.values(), entries, loc="upper center", borderaxespad=0.3, **options)
    return figure


def label(text: object, longest: int = 24) -> str:
    """A user's name on one line, with its middle left out if it is too long."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(words) > longest:
        words = f"{words[: longest // 2]}…{words[-(longest - longest // 2 - 1) :]}"
    return words


def subject_title(subject: str) -> str:
    return label(f"subject {subject}" if subject.isdigit() else subject)


def first(items: Sequence[R], most: int, noun: str) -> tuple[Sequence[R], str]:
    """The items to show, and words for the caption if some are left out."""
    return items[:most], f"Showing {most} of {len(items):,} {noun}." if len(items) > most else ""


def offset(origin: np.datetime64 | None) -> float:
    """What to add to a time to place it on an axis that `date_axis` has marked."""
    return 0.0 if origin is None else float(dates.date2num(origin))


def date_axis(axis: Axis, name: str = "date") -> str:
    """Mark a finished axis with dates. Returns its name, with what the marks leave unsaid."""
    axes = axis.axes
    box = axes.get_position()
    room = box.width * WIDTH / 0.7 if axis is axes.xaxis else 5
    locator = dates.AutoDateLocator(
        minticks=1, maxticks=max(3, int(room)), interval_multiples=False
    )
    low, high = axis.get_view_interval()
    if not -719_000 < low < high < 2_932_000:  # off the calendar
        return f"{name} (days since 1970)"
    locator.minticks = 2 if room < 5 else 3
    locator.intervald |= {dates.DAILY: [1, 2, 3, 7, 14, 21, 27], dates.MONTHLY: [1, 2, 3, 6, 12]}
    locator.intervald |= dict.fromkeys((dates.MINUTELY, dates.SECONDLY), (1, 5, 10, 15, 30, 60))
    locator.intervald[dates.HOURLY] = [1, 2, 3, 6, 12, 24]
    formatter = dates.AutoDateFormatter(locator)
    formatter.scaled = dict(_DATE_FORMATS)
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)
    start, end = dates.num2date(low), dates.num2date(high)
    if high - low < 0.25:
        return f"{name} ({start:%Y-%m-%d})"
    if len(ticks := locator()) > 1 and ticks[1] - ticks[0] >= 28:
        return name
    years = str(start.year) if start.year == end.year else f"{start.year} to {end.year}"
    return f"{name} ({years})"


def name_axis(axis: Axis, name: str, dated: bool, longest: int = 24) -> None:
    name = label(name, longest)
    axis.set_label_text(date_axis(axis, name) if dated else name)
