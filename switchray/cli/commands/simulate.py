"""`switchray simulate`."""

import json
import sys
from typing import Annotated

import typer

from switchray.cli import options
from switchray.cli.process import say
from switchray.errors import FITS_FAILED, InputError


def simulate(
    source: options.ModelOrExperiment,
    assignments: options.Assignments = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A .csv, .tsv, .parquet or .xlsx file, with the true values beside it in "
            "NAME-truth; or a folder for data.csv and truth.csv. By default CSV goes to stdout.",
        ),
    ] = None,
    times: Annotated[str | None, typer.Option(metavar="A:B:STEP", help="The rows' times.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="With dates: what time and STEP count.")
    ] = None,
    datasets: Annotated[int | None, typer.Option(min=1, help="How many datasets.")] = None,
    subjects: Annotated[int | None, typer.Option(min=1, help="Subjects in each dataset.")] = None,
    dose: options.Doses = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A true value, instead of a draw from the prior."),
    ] = None,
    process: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="model, or gillespie: the default for exact counts."),
    ] = None,
    states: Annotated[
        bool, typer.Option("--states", help="Write the noise-free states and `let` names instead.")
    ] = False,
    noise: Annotated[
        bool, typer.Option("--noise", help="Add observation noise to a Gillespie path.")
    ] = False,
    every: Annotated[int | None, typer.Option(min=1, help="A row after each N-th event.")] = None,
    intervals: Annotated[int | None, typer.Option(min=1, help="How many, with --every.")] = None,
    seed: options.Seed = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
    as_json: options.Json = False,
) -> None:
    """Write synthetic data: the same datasets that `submit` would fit.

    \b
    Examples:
      switchray simulate lotka_volterra --times 0:50:0.1 --truth tau=25 --out counts.csv
      switchray simulate model.yaml --times 0:50:0.1 --states --out states.csv
      switchray simulate study/experiment.yaml --out study/simulated.csv
    """
    from switchray.experiments import simulate as simulation

    if out is None and as_json:
        raise InputError("--json reports on the files written; add --out FILE")
    design = {"times": times, "every": every, "intervals": intervals, "process": process}
    design |= {"datasets": datasets, "subjects": subjects, "noise": noise or None}
    more = {"time_unit": time_unit, "doses": dose or None}
    draft = simulation.simulation_draft(source, {**design, **more}, states)
    changes = [f"data.simulate.truth.{each}" for each in truth or []]
    changes += [f"seed={seed}"] * (seed is not None)
    draft = draft.overridden([*changes, *(assignments or [])])
    made = simulation.simulate(draft, out, overwrite, states)
    if files := made.files:
        say(
            f"Wrote {made.datasets:,} dataset(s) to {files['data']}; the truth is {files['truth']}."
        )
        if as_json:
            print(json.dumps({**{k: str(f) for k, f in files.items()}, "datasets": made.datasets}))
    else:
        sys.stdout.buffer.write(simulation.encoded(made.data, ".csv"))
    raise typer.Exit(FITS_FAILED if made.left_out else 0)
