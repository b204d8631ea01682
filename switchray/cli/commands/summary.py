"""`switchray summary`."""

from typing import Annotated

import typer

from switchray.cli import options


def summary(
    run: options.Run,
    cell: options.OnlyCell = None,
    dataset: options.OnlyDataset = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every row as JSON.")] = False,
) -> None:
    """Print a run's estimates, finished or not.

    \b
    Example:
      switchray summary runs/my-study --dataset 7
    """
    from switchray.cli.print_results import show_run
    from switchray.results.folder import RunFolder

    folder = RunFolder(run)
    folder.warn_of_damage()
    show_run(folder, as_json, cell, dataset)
