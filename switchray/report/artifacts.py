"""A cell's plots as files, for MLflow."""

from collections.abc import Iterator

from switchray.results.folder import RunFolder


def cell_plots(folder: RunFolder, cell: str) -> Iterator[tuple[str, bytes]]:
    yield from ()
