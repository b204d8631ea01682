"""`switchray report`."""

from typing import Annotated

import typer

from switchray.cli import options


def report(
    run: options.Run,
    cell: options.OnlyCell = None,
    dataset: options.OnlyDataset = None,
    out: Annotated[
        str | None,
        typer.Option(
            help="The page to write. By default the run's report.html; "
            "with --cell or --dataset, a page beside it that is named after them."
        ),
    ] = None,
) -> None:
    """Write a run's report: one HTML page that opens offline.

    \b
    Examples:
      switchray report runs/my-study --dataset 7
      switchray report s3://lab/my-study --out my-study.html
    """
    from switchray.reporting.page.render import write_report
    from switchray.results.folder import RunFolder

    print(write_report(RunFolder(run), out, cell, dataset))
