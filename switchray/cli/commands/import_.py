"""`switchray import`."""

from pathlib import Path
from typing import Annotated

import typer


def import_(
    source: Annotated[
        Path, typer.Argument(help="A PEtab problem's YAML file (format 1 or 2), or an SBML file.")
    ],
    folder: Annotated[Path, typer.Argument(help="Where to write the files.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
) -> None:
    """Translate a PEtab problem or an SBML model into an editable model.yaml.

    \b
    Examples:
      switchray import problem.yaml study/ && switchray submit study/experiment.yaml
      switchray import model.xml study/
    """
    from switchray.experiments.new_files import write_files
    from switchray.interchange.files import imported_files

    files = {
        folder.expanduser() / name: text.encode()
        for name, text in imported_files(source.expanduser()).items()
    }
    write_files(files, overwrite)
    print(*files, sep="\n")
