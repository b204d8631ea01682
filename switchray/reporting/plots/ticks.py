"""As many ticks as an axis has room to label."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import Locator, MaxNLocator

LETTER = 0.075  # inches: the width of an average one
STEPS = [1, 2, 5, 10]

_SECOND, _MINUTE, _HOUR, _MONTH = 1 / 86_400, 1 / 1440, 1 / 24, 30.436875  # in days
_DATE_STEPS = [  # the step, its format, and the inches that a label takes
    *((n * _SECOND, "%H:%M:%S", 0.65) for n in (1, 2, 3, 5, 10, 15, 30)),
    *((n * _MINUTE, "%H:%M", 0.5) for n in (1, 2, 5, 10, 15, 30)),
    *((n * _HOUR, "%d %b\n%H:%M", 0.55) for n in (1, 2, 3, 6, 12)),
    *((n, "%d %b", 0.55) for n in (1, 2, 4, 7, 14)),
    *((n * _MONTH, "%b %Y", 0.68) for n in (1, 2, 3, 6)),
    *((12 * n * _MONTH, "%Y", 0.5) for n in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000)),
]
_MOST_DATES = 9
CALENDAR = dates.date2num(np.array(["0001-01-02", "9999-12-30"], "datetime64[D]"))


class NumberTicks(MaxNLocator):
    """Round numbers for a horizontal axis of this length in inches."""

    def __init__(self, length: float) -> None:
        super().__init__(min(max(int(length / 0.55), 3), 10), steps=STEPS)
        self._length = length

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """Matplotlib's ticks between the limits, thinned until their labels do not touch."""
        ticks = np.asarray(super().tick_values(vmin, vmax))
        step = ticks[1] - ticks[0]
        decimals = max(0, -int(np.floor(np.log10(step) + 1e-9)))
        letters = min(8, max(len(f"{tick:.{decimals}f}") for tick in ticks))
        every = ceil((letters + 1) * LETTER / (self._length * step / abs(vmax - vmin or step)))
        shown = ticks[(min(vmin, vmax) <= ticks) & (ticks <= max(vmin, vmax))]
        return shown[::every] if every > 1 else ticks


class DateTicks(Locator):
    """Round moments at even steps. Matplotlib's own are either uneven or not round."""

    def __init__(self, length: float) -> None:
        self._length = length

    def __call__(self) -> Any:
        """The positions of the ticks, in Matplotlib's days."""
        low, high = self._limits()
        step = self._step()[0]
        if step < _MONTH:
            return step * np.arange(ceil(low / step), high // step + 1)
        first, last = (12 * each.year + each.month - 1 for each in dates.num2date([low, high]))
        months = np.arange(first, last + 1)
        months = months[months % round(step / _MONTH) == 0] - 12 * 1970
        return dates.date2num(months.astype("datetime64[M]"))

    def text(self, tick: float, _: object = None) -> str:
        """A tick's label, as precise as the step between ticks."""
        return f"{dates.num2date(np.clip(tick + _SECOND / 2, *CALENDAR)):{self._step()[1]}}"

    def omitted_part(self) -> str:
        """The year or day that the labels leave out."""
        written = self._step()[1]
        missing = "" if "%Y" in written else "%Y" if "%b" in written else "%Y-%m-%d"
        ends = dict.fromkeys(each.strftime(missing) for each in dates.num2date(self._limits()))
        return " to ".join(ends) if "%d" not in missing else next(iter(ends))

    def _limits(self) -> np.ndarray:
        assert self.axis is not None
        return np.clip(sorted(self.axis.get_view_interval()), *CALENDAR)

    def _step(self) -> tuple[float, str, float]:
        span = np.ptp(self._limits())
        fitting = (x for x in _DATE_STEPS if span / x[0] <= min(_MOST_DATES, self._length / x[2]))
        return next(fitting, _DATE_STEPS[-1])
