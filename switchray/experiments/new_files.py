"""The files that a command writes outside a run."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from switchray.errors import InputError
from switchray.results.disk import Place


def require_new(files: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace a folder or, without `overwrite`, a file."""
    for file in files:
        if file.is_dir() or (file.exists() and not overwrite):
            remedy = "" if file.is_dir() else ", or replace it with --overwrite"
            raise InputError(f"{file} exists already; choose another place{remedy}")


def write_files(contents: Mapping[Path, bytes], overwrite: bool) -> None:
    """Write all of these files, or none if one of them is in the way."""
    require_new(contents, overwrite)
    for file, content in contents.items():
        Place.at(file).write(content)
