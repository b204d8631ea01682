"""How a driver and its user keep in touch: the progress bar, the log, and the request to stop."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from time import monotonic

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from switchray.results.disk import StorageError
from switchray.results.folder import CANCEL, LOG, RunFolder

TO_DO, FINISHED = " fits to do", "Finished."
LOOK_SECONDS = 1.0
REPORT_SECONDS = 10.0
KEPT_LINES = 2_000

log = logging.getLogger(__name__)


class Journal:
    """Messages go to the user and to the run's log, which is rewritten: objects cannot grow."""

    def __init__(self, folder: RunFolder) -> None:
        self._file = folder.place / LOG
        self.lines = (self._file.read() or b"").decode(errors="replace").splitlines()

    @property
    def says_finished(self) -> bool:
        """Whether the latest driver came to its end."""
        notes = [line for line in self.lines if line.endswith(FINISHED) or TO_DO in line]
        return bool(notes) and notes[-1].endswith(FINISHED)

    def note(self, message: str, level: int = logging.INFO) -> None:
        log.log(level, "%s", message)
        self.lines = [*self.lines[-KEPT_LINES:], f"{datetime.now(UTC):%F %T} UTC  {message}"]
        with suppress(StorageError):  # the next commit reports it
            self._file.write("".join(f"{line}\n" for line in self.lines).encode())

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        started = monotonic()
        yield
        self.note(f"{step}: {monotonic() - started:.1f} s.", logging.DEBUG)


class Watch:
    """Counts finished fits, and ends the run when `switchray cancel` has asked for it."""

    def __init__(self, folder: RunFolder, journal: Journal, bar: Progress, total: int) -> None:
        self._folder, self._journal, self._bar, self._total = folder, journal, bar, total
        self._task = bar.add_task("Fitting", total=total)
        self._counts: Counter[str] = Counter()
        self._looked = self._reported = monotonic()
        self._reported_count = 0

    def __str__(self) -> str:
        return f"{self._counts.total():,} of {self._total:,} fits done{tally(self._counts)}"

    def advance(self, statuses: Iterable[str]) -> None:
        self._counts.update(statuses)
        done = self._counts.total()
        self._bar.update(self._task, completed=done)
        if (
            monotonic() - self._reported > REPORT_SECONDS
            and self._reported_count < done < self._total
        ):
            self._reported, self._reported_count = monotonic(), done
            self._journal.note(f"{self}.", logging.INFO if self._bar.disable else logging.DEBUG)
        if monotonic() - self._looked > LOOK_SECONDS:
            self._looked = monotonic()
            with suppress(StorageError):  # the next commit reports it, if it lasts
                if (self._folder.place / CANCEL).exists():
                    raise KeyboardInterrupt


@contextmanager
def watching(folder: RunFolder, journal: Journal, total: int) -> Iterator[Watch]:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        yield Watch(folder, journal, bar, total)


def tally(counts: Mapping[str, int]) -> str:
    """The fits that need attention, as the end of a sentence."""
    found = [f"{counts[s]:,} {s}" for s in ("unreliable", "failed") if counts[s]]
    return f" ({', '.join(found)})" if found else ""
