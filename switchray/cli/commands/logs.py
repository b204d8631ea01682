"""`switchray logs`."""

from functools import partial
from typing import Annotated

import typer

from switchray.cli import options


def logs(
    target: options.RunOrJob,
    address: options.JobsAddress = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Keep printing until it ends.")
    ] = False,
) -> None:
    """Print the messages of a run or a job.

    \b
    Example:
      switchray logs s3://lab/my-study --follow
    """
    from switchray.cli.target import find_target
    from switchray.experiments.jobs.client import follow as follow_job
    from switchray.experiments.running.state import follow_run
    from switchray.results.folder import RunFolder

    found, write = find_target(target, address), partial(print, end="", flush=True)
    if isinstance(found, RunFolder):
        follow_run(found, write, until=lambda: not follow)
    else:
        follow_job(found, target, write, until=lambda: not follow)
