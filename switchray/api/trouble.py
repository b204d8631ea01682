"""Tell a Python caller of the fits that the commands would warn of."""

import warnings

from switchray.errors import FitError
from switchray.reporting.text.model_checks import doubts
from switchray.results.folder import RunFolder

_MOST_MESSAGES = 5  # more would bury a notebook's output


def tell_of_trouble(folder: RunFolder) -> None:
    """Warn of doubtful models and of fits that are not `ok`. If all failed, raise FitError."""
    fits = folder.tables().fits
    in_grid = len(folder.manifest.cells) > 1
    lines = [
        f"{f'{fit.cell}, ' * in_grid}dataset `{fit.dataset}`: {fit.status}. {fit.message}"
        for fit in fits[fits["status"] != "ok"].itertuples()
    ]
    if len(lines) > _MOST_MESSAGES:
        lines[_MOST_MESSAGES:] = [f"{len(lines) - _MOST_MESSAGES} more are in the group `fits`."]
    if (fits["status"] == "failed").all():
        raise FitError("\n".join(lines))
    if lines := doubts(fits) + lines:
        warnings.warn("\n".join(lines), stacklevel=3)
