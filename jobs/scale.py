"""How `switchray submit` scales. Run it on a machine that is otherwise idle.

python -m jobs.scale fits       # time, the driver's memory and files, at 1,000 and 10,000 fits
python -m jobs.scale workers    # Lotka-Volterra: the share of overhead, and two workers against one
"""

import argparse
import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import psutil
import yaml

from switchray.cluster.environment import actor_environment
from switchray.results.folder import RunFolder
from switchray.spec.experiment import Resources

SWITCHRAY = str(Path(sys.executable).with_name("switchray"))
# Simulating and fitting one of these takes milliseconds, so the driver's own work is what shows.
CHEAP = {
    "model": {
        "states": {"X": 100},
        "reactions": {"0 -> X": "birth", "X -> 0": "death * X"},
        "parameters": {"birth": {"start": 50, "min": 0}, "death": {"start": 0.5, "min": 0}},
        "likelihood": "filtered",
        "observations": {"X": "X"},
    },
    "method": "lla",
}
CHEAP_DESIGN = {"times": "0:5:0.1", "process": "gillespie"}


@dataclass
class Usage:
    seconds: float = 0.0
    driver_cpu: float = 0.0
    driver_bytes: int = 0
    actor_bytes: int = 0
    actor_cpu: dict[int, float] = field(default_factory=dict)  # by process


def measured(folder: Path, *arguments: object) -> Usage:
    """Runs a command, and looks at its processes five times a second."""
    usage, started = Usage(), time.monotonic()
    command = [SWITCHRAY, *map(str, arguments)]
    driver = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, env=_environment())
    while driver.poll() is None:
        with suppress(psutil.Error):
            usage.driver_cpu = sum(driver.cpu_times()[:2])
            usage.driver_bytes = max(usage.driver_bytes, _peak_bytes(driver))
            for child in driver.children(recursive=True):
                if child.name().startswith("ray::Actor"):
                    usage.actor_cpu[child.pid] = sum(child.cpu_times()[:2])
                    usage.actor_bytes = max(usage.actor_bytes, _peak_bytes(child))
        time.sleep(0.2)
    if driver.returncode:
        sys.exit(f"{' '.join(command)} ended with status {driver.returncode}")
    usage.seconds = time.monotonic() - started
    return usage


def many_fits(folder: Path, sizes: list[int]) -> pd.DataFrame:
    rows = {}
    for size in [10, *sizes]:  # the first fills the compilation cache and creates the database
        data = {"simulate": {"datasets": size, **CHEAP_DESIGN}}
        (folder / "cheap.yaml").write_text(yaml.safe_dump({**CHEAP, "data": data}, sort_keys=False))
        run = folder / f"cheap-{size}"
        usage = measured(folder, "submit", "cheap.yaml", "--out", run, "--workers", 1)
        rows[size] = {
            "seconds": usage.seconds,
            "driver CPU s": usage.driver_cpu,
            "actor CPU s": sum(usage.actor_cpu.values()),
            **_steps(run),
            "driver MB": usage.driver_bytes / 1e6,
            "actor MB": usage.actor_bytes / 1e6,
            "batches": _batches(RunFolder(run)),
            "files": sum(path.is_file() for path in run.rglob("*")),
        }
    return pd.DataFrame(rows).rename_axis(columns="fits")


def _batches(run: RunFolder) -> int:
    cells = run.manifest.cells_by_name
    return len({entry.part for cell in cells for entry in run.entries(cell).values()})


def workers(folder: Path, datasets: int) -> pd.DataFrame:
    """The same fits on one actor, on two, and in two processes that know nothing of each other."""
    measured(folder, "simulate", "lotka_volterra", "--datasets", datasets, "--out", "all.parquet")
    table = pd.read_parquet(folder / "all.parquet")
    number = table["dataset"].astype(int)
    for name, rows in {"few": number <= 4, "odd": number % 2 == 1, "even": number % 2 == 0}.items():
        table[rows].to_parquet(folder / f"{name}.parquet")
    measured(folder, "fit", "lotka_volterra", "few.parquet", "--workers", 1)  # fills the cache

    results = {}
    for count in (1, 2):
        run = folder / f"workers-{count}"
        usage = measured(
            folder, "fit", "lotka_volterra", "all.parquet", "--out", run, "--workers", count
        )
        fitting = _fitting_seconds(run) / count
        results[f"{count} worker(s)"] = {
            "seconds": usage.seconds,
            "in fits, s a worker": fitting,
            "all else, %": 100 * (1 - fitting / usage.seconds),
            "driver CPU s": usage.driver_cpu,
            "actor CPU s": sum(usage.actor_cpu.values()),
            **_steps(run),
            "driver MB": usage.driver_bytes / 1e6,
            "actor MB": usage.actor_bytes / 1e6,
        }
    results["2 processes"] = _side_by_side(folder, ["odd", "even"])
    found = pd.DataFrame(results)
    for name, row in {"speed-up": "seconds", "speed-up of fits": "in fits, s a worker"}.items():
        found.loc[name] = found.loc[row].iloc[0] / found.loc[row]
    return found


def _side_by_side(folder: Path, halves: list[str]) -> dict[str, float]:
    started, one_thread = time.monotonic(), _environment() | actor_environment(Resources())
    commands = [[SWITCHRAY, "fit", "lotka_volterra", f"{h}.parquet", "--out", h] for h in halves]
    running = [
        subprocess.Popen(c, cwd=folder, stdout=subprocess.DEVNULL, env=one_thread) for c in commands
    ]
    if any([process.wait() for process in running]):  # noqa: C419
        sys.exit("an independent process failed")
    fitting = sum(_fitting_seconds(folder / half) for half in halves) / len(halves)
    return {"seconds": time.monotonic() - started, "in fits, s a worker": fitting}


def _fitting_seconds(run: Path) -> float:
    return float(pd.read_csv(run / "fits.csv")["seconds"].sum())


def _steps(run: Path) -> dict[str, float]:
    found = re.findall(r"UTC  ([\w ]+): ([\d.]+) s\.", (run / "driver.log").read_text())
    return {f"{step}, s": float(seconds) for step, seconds in found}


def _peak_bytes(process: psutil.Process) -> int:
    with suppress(OSError, TypeError):  # Linux keeps the peak, which sampling could miss
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
    return int(process.memory_info().rss)


def _environment() -> dict[str, str]:
    return {k: v for k, v in os.environ.items() if k not in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI")}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["fits", "workers"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 10_000], help="for `fits`")
    parser.add_argument("--datasets", type=int, default=600, help="for `workers`")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        if arguments.study == "fits":
            found = many_fits(Path(scratch), arguments.sizes)
        else:
            found = workers(Path(scratch), arguments.datasets)
    print(found.to_string(float_format="{:,.2f}".format, na_rep=""))


if __name__ == "__main__":
    main()
