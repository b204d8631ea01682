"""`switchray simulate`."""

from __future__ import annotations

import json
import sys
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from switchray.cli import options
from switchray.cli.files import require_new, write_files
from switchray.cli.process import FITS_FAILED, say
from switchray.errors import FitError, InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from switchray.data.dataset import Dataset
    from switchray.experiments.planning.draft import Draft

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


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
    truth: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A true value, instead of a draw from the prior."),
    ] = None,
    process: Annotated[
        str | None, typer.Option(metavar="KIND", help="model (the default) or gillespie.")
    ] = None,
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
      switchray simulate study/experiment.yaml --out study/simulated.csv
    """
    from switchray.data.write import to_frame
    from switchray.experiments.planning.plan import simulated_data

    design = {"times": times, "every": every, "intervals": intervals, "process": process}
    design |= {"datasets": datasets, "subjects": subjects, "noise": noise or None}
    design |= {"time_unit": time_unit}
    draft = _draft(source, {key: value for key, value in design.items() if value is not None})
    changes = [f"data.simulate.truth.{each}" for each in truth or []]
    changes += [f"seed={seed}"] * (seed is not None)
    data = simulated_data(draft.overridden([*changes, *(assignments or [])]))
    if out is None and as_json:
        raise InputError("--json reports on the files written; add --out FILE")
    files = _files(out) if out else {}
    require_new(files.values(), overwrite)
    made = []
    for label in data.labels:
        try:
            made.append(data.dataset(label))
        except FitError as error:
            say(f"warning: dataset `{label}` is left out: {error}")
    if made and files:
        tables = {"data": to_frame(made), "truth": _truths(made)}
        write_files(
            {file: _encoded(tables[k], file.suffix) for k, file in files.items()}, overwrite
        )
        say(f"Wrote {len(made):,} dataset(s) to {files['data']}; the truth is {files['truth']}.")
        if as_json:
            print(json.dumps({**{k: str(f) for k, f in files.items()}, "datasets": len(made)}))
    elif made:
        sys.stdout.buffer.write(_encoded(to_frame(made), ".csv"))
    raise typer.Exit(FITS_FAILED if len(made) < len(data.labels) else 0)


def _draft(source: str, design: dict[str, Any]) -> Draft:
    from switchray.experiments.planning.draft import Draft, names_experiment
    from switchray.experiments.planning.starter import catalog_design

    if names_experiment(source):
        draft = Draft.read(source)
    else:
        draft = Draft.of_model(source, {"simulate": catalog_design(source) or {}})
    if "times" in design or "every" in design:  # either replaces the other
        unused = ("every", "intervals") if "times" in design else ("times",)
        design = dict.fromkeys(unused) | design
    return draft.with_values({f"data.simulate.{key}": value for key, value in design.items()})


def _files(out: str) -> dict[str, Path]:
    path = Path(out).expanduser()
    if "://" not in out and (path.is_dir() or not path.suffix or out.endswith("/")):
        return {"data": path / "data.csv", "truth": path / "truth.csv"}
    if "://" in out or path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--out {out}: give a local folder, or a file in {', '.join(_SUFFIXES)}")
    return {"data": path, "truth": path.with_stem(f"{path.stem}-truth")}


def _truths(datasets: list[Dataset]) -> DataFrame:
    import pandas as pd

    rows = [(each.label, *entry) for each in datasets for entry in each.truth.items()]
    return pd.DataFrame(rows, columns=["dataset", "parameter", "truth"])


def _encoded(table: DataFrame, suffix: str) -> bytes:
    content, suffix = BytesIO(), suffix.lower()
    if suffix == ".parquet":
        table.to_parquet(content, index=False)
    elif suffix == ".xlsx":
        table.to_excel(content, index=False, engine="openpyxl")
    else:
        table.to_csv(content, index=False, sep="\t" if suffix == ".tsv" else ",")
    return content.getvalue()
