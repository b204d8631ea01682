"""`switchray sync`."""

import typer

from switchray.cli import options
from switchray.cli.process import say


def sync(run: options.Run) -> None:
    """Record a run in MLflow, or bring its record up to date.

    The server is MLFLOW_TRACKING_URI, or else the file mlflow.db in this folder.

    \b
    Example:
      switchray sync runs/my-study
    """
    from switchray.reporting.artifacts import cell_plots
    from switchray.results.folder import RunFolder
    from switchray.results.tracking import sync as tracking

    folder = RunFolder(run)
    name = folder.manifest.name
    try:
        with folder.claim():  # two writers at once could each create the run
            folder.merge()
            uri = tracking.sync(folder, artifacts=cell_plots)
    except tracking.TrackingError as error:
        say(f"error: {error}")
        raise typer.Exit(1) from None
    say(f"{name} is up to date in {uri}")
