"""`switchray fit` on one Lotka-Volterra dataset, from the shell to the printed table."""

import sys
import tempfile
from pathlib import Path

from jobs.speed.process import Figures, run
from jobs.speed.reference import read_reference


def measure_shell(data: str) -> dict[str, Figures]:
    """With an empty compilation cache, and again with the one that it leaves."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        table = f"{folder}/data.csv"
        read_reference(data, "lotka_volterra").table.to_csv(table, index=False)
        command = [str(Path(sys.executable).with_name("switchray")), "fit", "lotka_volterra", table]
        environment = {
            "SWITCHRAY_CACHE": f"{folder}/cache",
            "MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db",
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "PYTHONUNBUFFERED": "1",
        }
        for cache in ("cold", "warm"):
            used = run([*command, "--out", f"{folder}/{cache}"], environment, milestone="tau")
            figures[cache] = used._asdict()
    return figures
