"""`switchray submit`."""

from typing import Annotated

import typer

from switchray.cli import options


def submit(
    experiment: Annotated[str, typer.Argument(help="An experiment file.")],
    assignments: options.Assignments = None,
    address: options.Address = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The run's folder or URL. By default runs/NAME."),
    ] = None,
    workers: options.Workers = None,
    detach: Annotated[
        bool,
        typer.Option("--detach", help="Return once the job has started, and leave it running."),
    ] = False,
    env: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=VALUE]", help="Pass an environment variable to the job."),
    ] = None,
    overwrite: options.Overwrite = False,
    retry_failed: options.RetryFailed = False,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Run an experiment's grid on Ray, or resume it.

    Without an address, Ray is started on this machine and listens on loopback only.

    \b
    Examples:
      switchray submit study/experiment.yaml data.simulate.datasets=300
      switchray submit study/experiment.yaml --address http://head:8265 --out s3://lab/study
    """
    from switchray.cli.running import run_experiment
    from switchray.experiments.planning.draft import Draft
    from switchray.experiments.running.driver import Launch

    draft = Draft.read(experiment).overridden(assignments or [])
    if workers:
        draft = draft.with_value("resources.workers", workers)
    launch = Launch(address=address or None, overwrite=overwrite, retry_failed=retry_failed)
    status = run_experiment(
        draft, out, launch, as_json=as_json, strict=strict, detach=detach, passed=env or ()
    )
    raise typer.Exit(status)
