"""`switchray sbc`."""

from typing import Annotated

import typer

from switchray.cli import options
from switchray.cli.process import say
from switchray.errors import InputError


def sbc(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL|RUN",
            help="A model file or a catalog name; with --derive, a finished study's folder.",
            autocompletion=options.complete_model,
        ),
    ],
    assignments: options.Assignments = None,
    datasets: Annotated[int, typer.Option(min=1, help="How many to draw from the prior.")] = 300,
    times: Annotated[
        str | None, typer.Option(metavar="A:B:STEP", help="The times of each dataset's rows.")
    ] = None,
    process: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="model (what the likelihood assumes) or gillespie."),
    ] = None,
    subjects: Annotated[int | None, typer.Option(min=1, help="Series in each dataset.")] = None,
    dose: options.Doses = None,
    method: options.Method = None,
    derive: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=EXPRESSION", help="Rank a new quantity in RUN, without fitting again."
        ),
    ] = None,
    seed: options.Seed = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The run's folder or URL. By default runs/MODEL-sbc."),
    ] = None,
    address: options.Address = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
    retry_failed: options.RetryFailed = False,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Test whether inference on a model can be trusted: simulation-based calibration.

    Draws truths from the prior, simulates, fits on Ray, and ranks each truth among the draws.

    \b
    Examples:
      switchray sbc lotka_volterra --datasets 300 --times 0:50:0.1
      switchray sbc runs/lotka_volterra-sbc --derive "ratio=alpha2/alpha1"
    """
    if derive:
        if times or process or subjects or dose or method or assignments or out or overwrite:
            raise InputError("--derive ranks a finished study as it is; give only its folder")
        _rank_again(model, derive, as_json)
        return
    if times is None and not assignments:
        raise InputError(
            "give the times of the rows, such as --times 0:50:0.1; or, for a finished study, "
            "--derive NAME=EXPRESSION"
        )

    from switchray.cli.running import run_experiment
    from switchray.experiments.planning.calibration import calibration_draft, calibration_plan
    from switchray.experiments.running.driver import Launch

    given = {"datasets": datasets, "times": times, "process": process, "subjects": subjects}
    draft = calibration_draft(model, {**given, "doses": dose or None}, method=method, seed=seed)
    draft = draft.overridden(assignments or [])
    if workers:
        draft = draft.with_value("resources.workers", workers)
    launch = Launch(address=address or None, overwrite=overwrite, retry_failed=retry_failed)
    status = run_experiment(
        draft, out, launch, as_json=as_json, strict=strict, planner=calibration_plan
    )
    raise typer.Exit(status)


def _rank_again(run: str, derive: list[str], as_json: bool) -> None:
    from switchray.cli.print_results import show_run
    from switchray.experiments.running.calibration import calibrate_again
    from switchray.results.folder import RunFolder

    derived = {}
    for text in derive:
        name, _, expression = (part.strip() for part in text.partition("="))
        if not name or not expression:
            raise InputError(f'--derive {text}: write NAME=EXPRESSION, such as "ratio=k2/k1"')
        derived[name] = expression
    folder = RunFolder(run)
    conclusions = calibrate_again(folder, derived)
    show_run(folder, as_json)
    say("\n".join(conclusions))
