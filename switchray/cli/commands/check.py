"""`switchray check`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from switchray.cli import options
from switchray.cli.process import recorded_warnings, say
from switchray.errors import FITS_FAILED


def check(
    context: typer.Context,
    source: options.ModelOrExperiment,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[DATA] [KEY=VALUE]...",
            help="After a model, its table. Then changes to keys of the experiment.",
            show_default=False,
        ),
    ] = None,
    method: options.Method = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where to draw the prior predictive. By default NAME-prior.png."
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Only validate: no plot and no trial fit.")
    ] = False,
    workers: options.Workers = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 on a warning.")] = False,
    as_json: options.Json = False,
    time: options.Time = None,
    dataset: options.Dataset = None,
    subject: options.Subject = None,
    replicates: options.Replicates = False,
    window: options.Window = None,
    time_resolution: options.TimeResolution = None,
    date_format: options.DateFormat = None,
    decimal: options.Decimal = None,
    missing: options.Missing = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    time_unit: options.TimeUnit = None,
    wide: options.Wide = None,
    columns: options.Columns = None,
    layout: options.Layout = None,
) -> None:
    """Validate a model or an experiment, and show the plan.

    Given data, it also draws the prior predictive beside it, and times a trial fit.

    \b
    Examples:
      switchray check study/experiment.yaml
      switchray check model.yaml cases.csv
    """
    from switchray.cli import print_check
    from switchray.experiments.planning.draft import Draft, names_experiment
    from switchray.experiments.planning.plan import make_plan

    rest, reading = list(arguments or []), options.table_settings(context.params)
    if names_experiment(source):
        if layout and "://" not in layout:  # an experiment's paths start from its own folder
            reading["layout"] = str(Path(layout).expanduser().absolute())
        draft = Draft.read(source).with_values({f"data.{k}": v for k, v in reading.items()})
    elif rest and ("=" not in rest[0] or "://" in rest[0] or Path(rest[0]).exists()):
        draft = Draft.of_fit(source, rest.pop(0), reading)
    else:
        draft = Draft.of_model(source, {})
    given = {"method": method, "resources.workers": workers}
    draft = draft.with_values({k: v for k, v in given.items() if v}).overridden(rest)

    tell = (lambda lines: None) if as_json else print_check.print_lines
    with recorded_warnings() as shown:
        if draft.document.get("data") == {} and not names_experiment(source):
            found = print_check.of_model(draft, tell)
        else:
            plan = make_plan(draft)
            found = print_check.of_plan(plan, tell)
            if not quick:
                found = print_check.with_prior_check(found, plan, plot, tell)
                found = print_check.with_duration(found, plan, tell)
    for warning in found["warnings"]:
        say(f"warning: {warning}")
    found["warnings"] = [*shown, *found["warnings"]]
    if as_json:
        print(json.dumps(found, indent=1))
    raise typer.Exit(FITS_FAILED if strict and found["warnings"] else 0)
