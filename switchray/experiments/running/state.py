"""How a run stands, and stopping it, from any process that can read its folder."""

import os
import signal
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from time import monotonic, sleep
from typing import Any

from switchray.experiments.running.journal import Journal
from switchray.results.folder import CANCEL, RunFolder
from switchray.results.tables import status_counts


def run_state(folder: RunFolder) -> dict[str, Any]:
    """What `status --json` prints. `state` is `running`, `finished` or `stopped` (cut short)."""
    driver, manifest = folder.driver(), folder.manifest
    statuses = _statuses(folder)
    expected = {cell.name: len(cell.datasets) for cell in manifest.cells}
    ended = "finished" if Journal(folder).says_finished else "stopped"
    return {
        "run": folder.place.url,
        "name": manifest.name,
        "state": "running" if driver else ended,
        **_counts(chain(*statuses.values()), sum(expected.values())),
        "cells": [{"name": name, **_counts(statuses[name], expected[name])} for name in statuses],
        "driver": driver and {"host": driver.host, "pid": driver.pid},
        "job": manifest.launch.get("job"),
        "damage": folder.damage(),
    }


def follow_run(
    folder: RunFolder, write: Callable[[str], object], until: Callable[[], bool]
) -> None:
    """Pass on the run's log, until no driver is at work or the condition holds."""
    last = ""
    while True:
        is_over = until() or folder.driver() is None
        lines = Journal(folder).lines
        # The log keeps only its latest lines, so a position in it would not last.
        first = len(lines) - lines[::-1].index(last) if last and last in lines else 0
        for last in lines[first:]:
            write(f"{last}\n")
        if is_over:
            return
        sleep(1)


def ask_to_stop(folder: RunFolder) -> bool:
    """Ask the run's driver to stop. False if none is at work."""
    driver = folder.driver()
    if driver is None:
        return False
    if driver.is_here and not folder.manifest.launch.get("job"):  # Ray blocks a job's SIGINT
        with suppress(OSError):
            os.kill(driver.pid, signal.SIGINT)  # which also reaches it in the middle of a fit
            return True
    (folder.place / CANCEL).write(b"")
    return True


def has_stopped(folder: RunFolder, within: float) -> bool:
    """Wait up to `within` seconds for the run to have no driver."""
    deadline = monotonic() + within
    while folder.driver() is not None:
        if monotonic() > deadline:
            return False
        sleep(0.3)
    return True


def _statuses(folder: RunFolder) -> dict[str, list[str]]:
    cells = folder.manifest.cells_by_name
    found: dict[str, list[str]] = {name: list(folder.statuses(name).values()) for name in cells}
    if any(found.values()):
        return found
    fits = folder.tables().fits  # a copy of a run may lack its parts
    return {name: fits["status"][fits["cell"] == name].tolist() for name in cells}


def _counts(statuses: Iterable[str], expected: int) -> dict[str, int]:
    counts = status_counts(statuses)
    return {"expected": expected, "finished": sum(counts.values()), **counts}
