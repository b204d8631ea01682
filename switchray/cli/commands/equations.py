"""`switchray equations`."""

from pathlib import Path
from typing import Annotated

import typer

from switchray.cli import options
from switchray.errors import InputError

_FIGURES = (".png", ".pdf", ".svg")


def equations(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL|RUN",
            help="A model file or a catalog name; or a run, to fill in its estimates.",
            autocompletion=options.complete_model,
        ),
    ],
    cell: Annotated[str | None, typer.Option(help="The run's cell, if it has several.")] = None,
    dataset: Annotated[str | None, typer.Option(help="Its dataset, if it has several.")] = None,
    names: Annotated[
        bool, typer.Option("--names", help="Keep the names in a run's model.")
    ] = False,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw them in a .png, .pdf or .svg file.")
    ] = None,
) -> None:
    """Print a model's equations as LaTeX, with names or with estimates.

    \b
    Examples:
      switchray equations model.yaml > model.tex
      switchray equations runs/my-fit --figure fitted.pdf
    """
    from switchray.reporting.equations import display

    if figure is not None and figure.suffix.lower() not in _FIGURES:
        raise InputError(f"--figure {figure}: end the name with one of {', '.join(_FIGURES)}")
    found = display.equations(model, dataset, cell=cell, names=names)
    if figure is None:
        print(found)
        return
    try:
        found.figure().savefig(figure)
    except OSError as error:
        raise InputError(f"--figure {figure}: {error.strerror}; choose another place") from None
    print(figure)
