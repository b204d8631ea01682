"""Show how far a run and its longest fits are, and notice a request to stop.

A terminal gets bars. Elsewhere, and in the run's log, a line is written now and then.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from threading import Lock
from time import monotonic

from rich import progress as bars
from rich.console import Console

from switchray.errors import printable
from switchray.experiments.running.batch import Batch
from switchray.experiments.running.journal import Journal, tally
from switchray.progress import Progress
from switchray.results.disk import StorageError
from switchray.results.folder import CANCEL, RunFolder

CANCEL_SECONDS = 1.0  # between looks for the request, each of which is a call to the storage
COUNT_SECONDS = 10.0  # between lines that count the finished fits
STAGE_SECONDS = 30.0  # of silence, before a line says how far one fit is


class Watch:
    """Follows the fits, and ends the run when `switchray cancel` has asked for it."""

    def __init__(self, folder: RunFolder, journal: Journal, bar: bars.Progress, total: int) -> None:
        self._folder, self._journal, self._bar, self._total = folder, journal, bar, total
        self._whole = bar.add_task("Fitting", total=total, detail="")
        self._rows: dict[Batch, bars.TaskID] = {}
        self._counts: Counter[str] = Counter()
        self._started = self._looked = self._reported = monotonic()
        self._expected_end = self._started  # at the pace up to the latest finished fit
        self._reported_count = 0
        self._lock = Lock()  # the fits of a device batch report from threads

    def __str__(self) -> str:
        return f"{self._counts.total():,} of {self._total:,} fits done{tally(self._counts)}"

    def advance(self, statuses: Iterable[str]) -> None:
        """Count these newly finished fits."""
        before = self._counts.total()
        self._counts.update(statuses)
        done, now = self._counts.total(), monotonic()
        if done > before:
            self._expected_end = now + (now - self._started) * (self._total / done - 1)
        if self._total > 1:
            left = self._expected_end - now if self._expected_end > now else None
            self._bar.update(self._whole, completed=done, detail=f"{self}{_time_left(left)}")
        is_due = monotonic() - self._reported > COUNT_SECONDS
        if is_due and self._reported_count < done < self._total:
            self._reported_count = done
            self._report(f"{self}.")
        self._stop_if_asked()

    def show(self, batch: Batch, progress: Progress) -> None:
        """Show how far the fit is that this batch is at. The only fit of a run takes its bar."""
        stage = f"{progress.stage or 'fitting'}{_time_left(progress.seconds_left)}"
        with self._lock:
            if self._total > 1 and batch not in self._rows:
                self._rows[batch] = self._bar.add_task(printable(f"  {batch}"), total=1, detail="")
            row = self._rows.get(batch, self._whole)
            self._bar.update(row, completed=progress.fraction, detail=printable(stage))
            if monotonic() - self._reported > STAGE_SECONDS:
                self._report(f"Fitting {batch}: {progress.fraction:.0%}, {stage}.")
            self._stop_if_asked()

    def forget(self, batch: Batch) -> None:
        """Remove the bar of a batch that has ended."""
        if batch in self._rows:
            self._bar.remove_task(self._rows.pop(batch))

    def _report(self, line: str) -> None:
        self._reported = monotonic()
        self._journal.note(line, logging.INFO if self._bar.disable else logging.DEBUG)

    def _stop_if_asked(self) -> None:
        if monotonic() - self._looked > CANCEL_SECONDS:
            self._looked = monotonic()
            with suppress(StorageError):  # the next commit reports it, if it lasts
                if (self._folder.place / CANCEL).exists():
                    raise KeyboardInterrupt


@contextmanager
def watching(folder: RunFolder, journal: Journal, total: int) -> Iterator[Watch]:
    """Watch `total` fits. The bars go to stderr if it is a terminal, and vanish at the end."""
    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=20),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[detail]}", markup=False),
    )
    is_shown = console.is_terminal
    with bars.Progress(
        *columns, console=console, transient=True, disable=not is_shown, refresh_per_second=4
    ) as bar:
        yield Watch(folder, journal, bar, total)


def rough_duration(seconds: float) -> str:
    """A duration in the one unit that suits it: `40 s`, `12 min`, `2.5 h`."""
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _time_left(seconds: float | None) -> str:
    return "" if seconds is None else f", about {rough_duration(seconds)} left"
