"""`switchray init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from switchray import catalog
from switchray.cli import options
from switchray.cli.process import say


def init(
    model: Annotated[
        str | None,
        typer.Argument(
            help="A catalog name or a model file. Without it, the catalog is listed.",
            autocompletion=options.complete_model,
        ),
    ] = None,
    folder: Annotated[Path, typer.Argument(help="Where to write the two files.")] = Path(),
    data: Annotated[
        str | None, typer.Option(metavar="FILE", help="Fit this table, not simulated data.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
) -> None:
    """Start a study: an editable model.yaml and experiment.yaml.

    \b
    Example:
      switchray init lotka_volterra study/
    """
    if model is None:
        _list_catalog()
        return
    from switchray.experiments.new_files import write_files
    from switchray.experiments.planning import starter
    from switchray.spec.load import load_model

    loaded, folder = load_model(model), folder.expanduser()
    is_file = Path(model).expanduser().is_file()
    source = Path(model).expanduser() if is_file else catalog.path(model)
    design = (None if is_file else starter.catalog_design(model)) or starter.guessed_design(loaded)
    experiment, copy = folder / "experiment.yaml", folder / "model.yaml"
    name = folder.resolve().name or source.stem
    text = starter.experiment_text(
        name, experiment, loaded, data or {"datasets": starter.DATASETS, **design}
    )
    files = {experiment: text.encode()}
    if copy.resolve() != source.resolve():
        files[copy] = source.read_bytes()
    write_files(files, overwrite)
    quoted = shlex.quote(str(experiment))
    say(
        f"Edit {copy} and {experiment}, then:\n"
        f"  switchray check {quoted}\n  switchray submit {quoted}"
    )


def _list_catalog() -> None:
    names = catalog.names()
    for name in names:
        heading = catalog.path(name).read_text("utf-8").partition("\n")[0]
        print(f"{name:{max(map(len, names))}}  {heading[2:] if heading.startswith('# ') else ''}")
    say("Start from one with `switchray init NAME study/`.")
