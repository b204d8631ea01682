"""`switchray predict`."""

from __future__ import annotations

import sys
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from switchray.cli import options
from switchray.cli.process import say
from switchray.errors import FITS_FAILED, InputError

if TYPE_CHECKING:
    from pandas import DataFrame

_PICTURES = (".png", ".svg", ".pdf")
_HEADER = b"cell,dataset,subject,time,variable,kind,"
_SCORES_HEADER = b"cell,dataset,variable,data,"
_MOST_LINES = 12
_MOST_SCORES = 24  # rows in the terminal


def predict(
    run: options.Run,
    times: Annotated[
        str | None,
        typer.Option(
            metavar="A:B:STEP",
            help="Times or dates. By default the rows of --data, or else the fitted rows.",
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=EXPRESSION", help="Replace a parameter in every draw."),
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Further rows: covariates, doses and new subjects. Observed values are scored.",
        ),
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.csv",
            help="The table, with FILE.png and any FILE-scores.csv beside it. By default the "
            "table goes to stdout.",
        ),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="The plot, as .png, .svg or .pdf.")
    ] = None,
    cell: options.OnlyCell = None,
    dataset: options.OnlyDataset = None,
    draws: Annotated[int | None, typer.Option(help="How many; by default 2,000.")] = None,
    seed: options.Seed = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that are no earlier prediction.")
    ] = False,
) -> None:
    """Forecast from a run, run it under a scenario, or score it on new data.

    \b
    Examples:
      switchray predict runs/germany --times 2020-06-01:2020-06-30:1 --out june.csv
      switchray predict runs/germany --set "tau_beta2=tau_beta2 - 7" --out earlier.csv
      switchray predict runs/germany --data june-cases.csv --out scored.csv
    """
    import pandas as pd

    from switchray.experiments.new_files import require_new, write_files
    from switchray.forecasting import predict as forecasting
    from switchray.forecasting.tables import bands_table, scores_table
    from switchray.reporting.plots.forecast import forecast_plot

    files = _files(out, plot)
    is_repeated = _begins_with(files.get("table"), _HEADER)
    for name, file in files.items():  # an earlier prediction's own files may be replaced
        require_new([file], overwrite or (is_repeated and not (name == "plot" and plot)))
    question = forecasting.Question(times, _parsed(assignments), data, dataset, draws, seed or 0)
    trees = forecasting.chosen_cells(run, cell)
    tables, scores, warnings, notes, first = [], [], [], [], None
    for answer in forecasting.answers(trees, question):  # whose draws are dropped one by one
        found = answer.prediction
        warnings.append((answer._replace(prediction=None), answer.warnings))
        if found:
            notes.append((warnings[-1][0], found.notes))
            tables.append(bands_table(answer.cell, found))
            scores += [each for each in [scores_table(answer.cell, found)] if len(each)]
            first = first or answer
    assert first is not None, "`answers` raises if every fit had failed"

    for kind, sentences in (("warning", warnings), ("note", notes)):
        for line in forecasting.said(sentences, _MOST_LINES):
            say(f"{kind}: {_printable(line)}")
    contents = {"table": _csv(pd.concat(tables))}
    if scores:
        contents["scores"] = _csv(pd.concat(scores))
        _print_scores(pd.concat(scores))
    if "plot" in files:
        figure = forecast_plot(forecasting.answers_as_tree(trees[first.cell], [first], question))
        contents["plot"] = figure.content(files["plot"].suffix[1:].lower())
        which = "Showing the first fit; --dataset and --cell choose another." * (len(tables) > 1)
        if left_out := f"{figure.omitted} {which}".strip():
            say(f"note on the plot: {left_out}")
    written = {files[name]: content for name, content in contents.items() if name in files}
    write_files(written, overwrite=True)
    if out is None:
        sys.stdout.buffer.write(contents["table"])
    elif not scores and _begins_with(files["scores"], _SCORES_HEADER):
        files["scores"].unlink()  # those of the table that was just replaced
    if written:
        say(f"Wrote {', '.join(map(str, written))}.")
    raise typer.Exit(FITS_FAILED if len(tables) < len(warnings) else 0)


def _parsed(assignments: list[str] | None) -> dict[str, str]:
    parsed: dict[str, str] = {}
    for each in assignments or ():
        name, _, expression = (part.strip() for part in each.partition("="))
        if not (name and expression):
            raise InputError(f'--set {each}: write NAME=EXPRESSION, such as --set "tau=tau - 7"')
        if name in parsed:
            raise InputError(f"--set {name}: it is set twice; write one expression")
        parsed[name] = expression
    return parsed


def _files(out: str | None, plot: str | None) -> dict[str, Path]:
    files = {}
    if out is not None:
        table = Path(out).expanduser()
        if "://" in out or table.suffix.lower() != ".csv":
            raise InputError(f"--out {out}: give a local file that ends in .csv")
        scores = table.with_stem(f"{table.stem}-scores")
        files = {"table": table, "scores": scores, "plot": table.with_suffix(".png")}
    if plot is not None:
        files["plot"] = Path(plot).expanduser()
        if "://" in plot or files["plot"].suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {plot}: give a local file in {', '.join(_PICTURES)}")
    return files


def _begins_with(file: Path | None, header: bytes) -> bool:
    if file is None or not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(len(header)) == header


def _csv(table: DataFrame) -> bytes:
    from switchray.results.tables import write_csv

    content = BytesIO()
    write_csv(table, content)
    return content.getvalue()


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _print_scores(scores: DataFrame) -> None:
    single = [name for name in ("cell", "dataset") if scores[name].nunique() == 1]
    shown = scores.drop(columns=single).head(_MOST_SCORES)
    text = shown.to_string(index=False, float_format="{:.4g}".format, na_rep="")
    say("\n".join(map(_printable, text.split("\n"))))
    if len(scores) > _MOST_SCORES:
        say(f"{len(scores) - _MOST_SCORES:,} more rows; --out writes them all.")
    say("Means over the values: a higher log score and a lower CRPS are better.")
