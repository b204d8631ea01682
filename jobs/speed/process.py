"""Each contender runs in a process of its own, on one core, and prints JSON. Linux only."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
Figures = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]


class Usage(NamedTuple):
    output: str
    cpu: float
    wall: float
    peak_mb: float
    milestone_cpu: float  # until the first line of output that holds the milestone
    milestone_wall: float


def run(command: Sequence[str], environment: Mapping[str, str], milestone: str = "") -> Usage:
    """Run to the end, with none of the caller's settings for JAX."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_", "EQX_"))}
    core = max(os.sched_getaffinity(0))
    began = time.perf_counter()
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env={**plain, "JAX_PLATFORMS": "cpu", **environment},
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, {core}),
    ) as child:
        assert child.stdout is not None
        output, reached = "", None
        for line in child.stdout:
            output += line
            if reached is None and milestone in line:
                reached = (_cpu_so_far(child.pid), time.perf_counter() - began)
        _, status, used = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode or reached is None:
        raise SystemExit(f"`{' '.join(command)}` ended with status {child.returncode}")
    wall = time.perf_counter() - began
    return Usage(output, used.ru_utime + used.ru_stime, wall, used.ru_maxrss / 1024, *reached)


def _cpu_so_far(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def measure(module: str, *arguments: object, python: str = sys.executable) -> Figures:
    """What a module of this folder reports, with what its whole process used. No disk cache."""
    command = [python, "-m", f"jobs.speed.{module}", *map(str, arguments)]
    # The interpreter's folder holds the build tools that pip installed with AMICI.
    path = os.pathsep.join([str(Path(python).parent), os.environ.get("PATH", "")])
    used = run(command, {"SWITCHRAY_CACHE": "", "PATH": path})
    figures = json.loads(used.output.splitlines()[-1])
    return {**figures, "whole_cpu": used.cpu, "whole_wall": used.wall, "peak_mb": used.peak_mb}


def report(**figures: Any) -> None:
    print(json.dumps(figures, default=float))


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the CPU seconds of all this process's threads."""
    began = time.process_time()
    result = work()
    return result, time.process_time() - began
