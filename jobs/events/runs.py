"""Submitting one of the configs, and reading its tables with each cell's settings beside them."""

import subprocess
import sys
from pathlib import Path

import pandas as pd

from switchray.results.folder import RunFolder

CONFIGS = Path(__file__).parents[2] / "configs" / "events"


def submit(study: str, out: Path, settings: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`summary.csv` and `fits.csv`. A finished run is only read."""
    command = [str(Path(sys.executable).with_name("switchray")), "submit"]
    command += [str(CONFIGS / f"{study}.yaml"), *settings, "--out", str(out)]
    # 1 means that some fits failed, which the figures show.
    if (status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode) not in (0, 1):
        sys.exit(status)
    folder = RunFolder(out)
    cells = pd.DataFrame(
        {"cell": cell.name}
        | {key.rpartition(".")[2]: _label(value) for key, value in cell.settings.items()}
        for cell in folder.manifest.cells
    )
    summary, fits = folder.tables()
    if fits.empty:
        sys.exit(f"{out} holds no fits")
    return cells.merge(summary, on="cell"), cells.merge(fits, on="cell", suffixes=("", "_used"))


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def _label(value: object) -> object:
    if isinstance(value, list):
        return " to ".join(map(str, value))
    return value["name"] if isinstance(value, dict) else value
