"""`switchray report`."""

from typing import Annotated

import typer


def report(
    run: Annotated[str, typer.Argument(help="The run's folder or URL.")],
    out: Annotated[
        str | None, typer.Option(help="The page to write, instead of the run's report.html.")
    ] = None,
) -> None:
    """Write a run's report: one HTML page that opens offline.

    \b
    Example:
      switchray report s3://lab/my-study --out my-study.html
    """
    from switchray.report.page import write_report
    from switchray.results.folder import RunFolder

    print(write_report(RunFolder(run), out))
