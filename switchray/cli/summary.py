"""`switchray summary`."""

import json
from typing import Annotated

import typer


def summary(
    run: Annotated[str, typer.Argument(help="The run's folder or URL.")],
    cell: Annotated[str | None, typer.Option(help="Show only this cell.")] = None,
    dataset: Annotated[str | None, typer.Option(help="Show only this dataset.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every row as JSON.")] = False,
) -> None:
    """Print a run's estimates, finished or not.

    \b
    Example:
      switchray summary runs/my-study --dataset 7
    """
    from switchray.cli.estimates import print_summary, summary_document
    from switchray.results.folder import RunFolder

    folder = RunFolder(run)
    if as_json:
        print(json.dumps(summary_document(folder, cell=cell, dataset=dataset), indent=1))
    else:
        print_summary(folder, cell=cell, dataset=dataset)
