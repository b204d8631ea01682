"""One driver at a time for each run.

A driver writes a claim of its own and then looks for others, so of two that start together at
least one sees the other. That needs no lock, which object stores lack.
"""

from __future__ import annotations

import json
import os
import random
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from threading import Event, Thread
from uuid import uuid4

import psutil

from switchray.errors import InputError
from switchray.results.disk import ASIDE, Place, StorageError

RENEW_SECONDS = 10.0
EXPIRY_SECONDS = 60.0  # several renewals, so that one slow write does not lose a claim
_ATTEMPTS = 4  # two drivers that start together both step back, for a random time


@dataclass(frozen=True)
class Driver:
    """The process that holds a claim."""

    host: str
    pid: int
    machine: str  # equal for two processes only if their pids mean the same
    started: float  # seconds after boot; tells a process from a later one with its pid
    renewed: float

    @classmethod
    def this_process(cls) -> Driver:
        """This process as a driver, with its claim renewed just now."""
        pid = os.getpid()
        return cls(socket.gethostname(), pid, _machine(), _started(pid), time.time())

    @property
    def is_here(self) -> bool:
        """Whether this process can see the driver's, and signal it."""
        return self.machine == _machine()

    @property
    def is_alive(self) -> bool:
        """Whether the process exists or, if it is elsewhere, has renewed its claim in time."""
        if self.is_here:
            try:
                ended = psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
                return not ended and abs(_started(self.pid) - self.started) < 2
            except psutil.NoSuchProcess:
                return False
            except psutil.AccessDenied:
                pass
        return time.time() - self.renewed < EXPIRY_SECONDS


def current_driver(claims: Place) -> Driver | None:
    """The living holder of a claim in this folder, if there is one."""
    return next((driver for driver in _drivers(claims).values() if driver.is_alive), None)


@contextmanager
def claimed(claims: Place, run: str) -> Iterator[Event]:
    """Hold the run. The event is set if another driver took it over while this one slept."""
    name = f"{uuid4().hex}.json"
    _acquire(claims, name, run)
    released, lost = Event(), Event()
    renewal = Thread(target=_keep_renewing, args=(claims / name, released, lost), daemon=True)
    renewal.start()
    try:
        yield lost
    finally:
        released.set()
        renewal.join()
        with suppress(StorageError, OSError):
            (claims / name).remove()
            if claims.is_local:
                os.rmdir(claims.path)


def _acquire(claims: Place, name: str, run: str) -> None:
    for _ in range(_ATTEMPTS):
        _write(claims / name, Driver.this_process())
        others = {key: driver for key, driver in _drivers(claims).items() if key != name}
        rival = next((driver for driver in others.values() if driver.is_alive), None)
        if rival is None:
            for expired in others:
                (claims / expired).remove()
            return
        (claims / name).remove()
        time.sleep(random.uniform(0.02, 0.3))  # the rival may be stepping back as well
    assert rival is not None
    expiry = f" If it was killed, its claim expires within {EXPIRY_SECONDS:.0f} s."
    raise InputError(
        f"{run}: another driver is working on this run (process {rival.pid} on {rival.host}); "
        f"wait for it, cancel it, or choose another --out.{'' if rival.is_here else expiry}"
    )


def _keep_renewing(claim: Place, released: Event, lost: Event) -> None:
    driver = Driver.this_process()
    while not released.wait(RENEW_SECONDS):
        with suppress(StorageError):  # the next commit reports it, if it lasts
            claim = Place.at(claim.location)  # fsspec gives each thread its own connection
            if not claim.exists():
                lost.set()
                return
            _write(claim, replace(driver, renewed=time.time()))


def _write(claim: Place, driver: Driver) -> None:
    claim.write(json.dumps(asdict(driver)).encode())


def _drivers(claims: Place) -> dict[str, Driver]:
    found = {}
    for name in claims.sizes():
        if not name.startswith(ASIDE) and (content := (claims / name).read()):
            with suppress(ValueError, TypeError):
                found[name] = Driver(**json.loads(content))
    return found


def _started(pid: int) -> float:
    return float(psutil.Process(pid).create_time() - psutil.boot_time())


def _machine() -> str:
    """Containers can share a host name and still number their processes apart."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
