"""A run's plots as files, for MLflow."""

from collections.abc import Iterator
from itertools import chain, islice

from switchray.reporting.page.examples import worst_fits
from switchray.reporting.page.gallery import IN_FULL, Gallery, Picture
from switchray.results.folder import RunFolder

_MANY_CELLS = 12  # beyond this each gets only the plots that sum it up


def cell_plots(folder: RunFolder, cell: str | None) -> Iterator[tuple[str, bytes]]:
    """File names and SVG contents of one cell's plots; with None, of those comparing cells."""
    gallery = Gallery.shared(folder)
    pictures = (
        gallery.of_grid() if cell is None else chain(gallery.of_cell(cell), _of_fit(gallery, cell))
    )
    yield from ((f"{picture.name}.svg", picture.svg) for picture in pictures if picture.svg)


def _of_fit(gallery: Gallery, cell: str) -> Iterator[Picture]:
    """The cell's only fit, or the data of its worst."""
    own, few_cells = gallery.tables.of(cell=cell), len(gallery.folder.manifest.cells) <= _MANY_CELLS
    if len(own.fits) == 1:
        in_full = len(gallery.tables.fits) <= IN_FULL
        pictures = gallery.of_fit(cell, own.fits["dataset"].iloc[0], in_full)
        yield from pictures if few_cells else islice(pictures, 1)
    elif few_cells:
        for label in worst_fits(own, 1)["dataset"]:
            for picture in islice(gallery.of_fit(cell, label, in_full=False), 1):
                yield picture._replace(name="worst-fit")
