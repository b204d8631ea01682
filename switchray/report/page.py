"""`report.html`."""

from html import escape

from switchray.report import listings
from switchray.results.disk import Place
from switchray.results.folder import REPORT, RunFolder


def write_report(folder: RunFolder, out: str | None = None) -> str:
    """Returns where the page is."""
    place = folder.place / REPORT if out is None else Place.at(out)
    expected = sum(len(cell.datasets) for cell in folder.manifest.cells)
    place.write(f"<p>{escape(listings.progress(folder.tables().fits, expected))}".encode())
    return str(place)
