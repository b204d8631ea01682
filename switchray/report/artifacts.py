"""A run's plots as files, for MLflow."""

from collections.abc import Iterator
from itertools import chain, islice

from switchray.results.folder import RunFolder

_MANY_CELLS = 12  # beyond this a cell of one dataset gets its first plot only


def cell_plots(folder: RunFolder, cell: str | None) -> Iterator[tuple[str, bytes]]:
    """One cell's plots, or with None those that compare the cells."""
    from switchray.report.gallery import IN_FULL, Gallery  # Matplotlib is slow to import

    gallery = Gallery.shared(folder)
    if cell is None:
        pictures = gallery.of_grid()
    else:
        pictures, fits = gallery.of_cell(cell), gallery.tables.of(cell=cell).fits
        if len(fits) == 1:
            own = gallery.of_fit(cell, fits["dataset"].iloc[0], len(gallery.tables.fits) <= IN_FULL)
            most = 1 if len(folder.manifest.cells) > _MANY_CELLS else None
            pictures = chain(islice(own, most), pictures)
    yield from ((f"{picture.name}.svg", picture.svg) for picture in pictures if picture.svg)
