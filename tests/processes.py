"""The real `switchray` command, in a process of its own."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
SWITCHRAY = str(BIN / "switchray")
PATIENCE = 600  # seconds; only a hang should ever use them up

# Bound, so that no other program has the port, but not listening, so that it refuses.
_UNANSWERED = socket.socket()
_UNANSWERED.bind(("127.0.0.1", 0))
DEAD_ADDRESS = f"127.0.0.1:{_UNANSWERED.getsockname()[1]}"


def environment(**changes):
    """Without whatever would point a test at the developer's own cluster, server or bucket."""
    foreign = ("RAY_", "MLFLOW_", "AWS_", "FSSPEC_", "XLA_FLAGS")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return {k: v for k, v in kept.items() if not k.lower().endswith("_proxy")} | changes


def switchray(*arguments, cwd, status=0, prefix=(), env=None):
    done = subprocess.run(
        [*map(str, prefix), SWITCHRAY, *map(str, arguments)],
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def background(command, cwd, log, env=None):
    """The process and all that it started are gone after the block."""
    with open(log, "w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=env or environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        for each in descendants(process) if process.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.kill()
        process.wait()


def descendants(process, title=""):
    """Those whose command line holds the title."""
    found = []
    with suppress(psutil.NoSuchProcess):
        for each in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                found += [each] * (title in " ".join(each.cmdline()))
    return found


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition, every=0.05):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(every)
    return result
