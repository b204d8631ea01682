"""`switchray sync`."""

import sys
from typing import Annotated

import typer


def sync(run: Annotated[str, typer.Argument(help="The run's folder or URL.")]) -> None:
    """Record a run in MLflow, or bring its record up to date.

    The server is MLFLOW_TRACKING_URI, or else the file mlflow.db in this folder.

    \b
    Example:
      switchray sync runs/my-study
    """
    from switchray.report.artifacts import cell_plots
    from switchray.results import tracking
    from switchray.results.folder import RunFolder

    folder = RunFolder(run)
    name = folder.manifest.name
    try:
        with folder.claim():  # two writers at once could each create the run
            folder.merge()
            uri = tracking.sync(folder, artifacts=cell_plots)
    except tracking.TrackingError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    print(f"{name} is up to date in {uri}", file=sys.stderr)
