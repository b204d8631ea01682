"""The report's plots, as Matplotlib figures.

`fits` is what `switchray.fit` or `switchray.load` returned, or a run's folder or URL. `cell` and
`dataset` may be left out where there is only one. A notebook shows the figure that is returned;
a script saves it with `savefig`.
"""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from switchray.errors import InputError
from switchray.reporting.plots import optimisation, posterior, trajectories
from switchray.reporting.plots.data import data_plot
from switchray.reporting.plots.estimates import cells_plot, estimates_plot
from switchray.reporting.stored.cells import Fits, Run, cell_tree, cell_trees, chosen_cell
from switchray.reporting.stored.fit_view import FitView
from switchray.reporting.stored.summary import summary_of
from switchray.results.folder import RunFolder

__all__ = [
    "calibration",
    "cells",
    "counts",
    "data",
    "estimates",
    "events",
    "pairs",
    "priors",
    "profiles",
    "ranks",
    "rates",
    "regimes",
    "starts",
    "states",
    "subjects",
]

Label = str | None
Names = Sequence[str] | None

_SAMPLED = "draws, which `smc`, `nuts` and `abc` give"


def data(
    fits: Fits, dataset: Label = None, *, cell: Label = None, subjects: Names = None
) -> Figure:
    """The data with predictive bands, forecasts, regimes and the densities of changepoints."""
    return _required(data_plot(_fit(fits, cell, dataset), _listed(subjects)), "observations")


def rates(fits: Fits, dataset: Label = None, *, cell: Label = None) -> Figure:
    """Each schedule of `switching` over time."""
    return _required(trajectories.rates_plot(_fit(fits, cell, dataset)), "a model with `switching`")


def states(
    fits: Fits, dataset: Label = None, *, cell: Label = None, subject: Label = None
) -> Figure:
    """The model's states over time, observed or not."""
    return _required(
        trajectories.states_plot(_fit(fits, cell, dataset), subject), "predicted states"
    )


def regimes(
    fits: Fits, dataset: Label = None, *, cell: Label = None, subjects: Names = None
) -> Figure:
    """The smoothed probability of each regime over time."""
    figure = trajectories.regimes_plot(_fit(fits, cell, dataset), _listed(subjects))
    return _required(figure, "a model with `regimes`")


def events(
    fits: Fits, dataset: Label = None, *, cell: Label = None, subject: Label = None
) -> Figure:
    """How often each reaction fired between rows."""
    return _required(trajectories.events_plot(_fit(fits, cell, dataset), subject), "an EM method")


def counts(fits: Fits, dataset: Label = None, *, cell: Label = None) -> Figure:
    """The probability of each number of changes."""
    figure = posterior.counts_plot(_fit(fits, cell, dataset))
    return _required(figure, "a schedule with a list of `changes`")


def priors(
    fits: Fits, dataset: Label = None, *, cell: Label = None, parameters: Names = None
) -> Figure:
    """Each posterior over its prior."""
    return _required(
        posterior.priors_plot(_fit(fits, cell, dataset), _listed(parameters)), _SAMPLED
    )


def pairs(
    fits: Fits, dataset: Label = None, *, cell: Label = None, parameters: Names = None
) -> Figure:
    """Draws of parameters against each other; by default the six most correlated."""
    figure = posterior.pairs_plot(_fit(fits, cell, dataset), _listed(parameters))
    return _required(figure, f"two parameters with {_SAMPLED}")


def subjects(fits: Fits, dataset: Label = None, *, cell: Label = None) -> Figure:
    """What differs among subjects, with intervals."""
    figure = posterior.subjects_plot(_fit(fits, cell, dataset))
    return _required(figure, "several subjects and a parameter with `per: subject`")


def starts(fits: Fits, dataset: Label = None, *, cell: Label = None) -> Figure:
    """The multi-start waterfall: how far below the best each start ended."""
    figure = optimisation.starts_plot(_fit(fits, cell, dataset))
    return _required(figure, "`mle` or `map` with several starts")


def profiles(fits: Fits, dataset: Label = None, *, cell: Label = None) -> Figure:
    """Profile likelihoods."""
    figure = optimisation.profiles_plot(_fit(fits, cell, dataset))
    return _required(figure, "`mle` or `map` with `profile: true`")


def estimates(fits: Fits, *, cell: Label = None) -> Figure:
    """One cell's estimates on all datasets, against the truth where it is known."""
    return _required(estimates_plot(summary_of(cell_tree(fits, cell))), "a fit that did not fail")


def cells(fits: Fits) -> Figure:
    """The cells of a grid, and so its methods, side by side."""
    trees = cell_trees(fits)
    figure = cells_plot(pd.concat(map(summary_of, trees.values())), list(trees))
    return _required(figure, "a grid of several cells")


def calibration(run: Run, *, cell: Label = None) -> Figure:
    """The ECDF of the truths' ranks, less the uniform one, in its simultaneous band."""
    from switchray.reporting.plots.calibration import ecdf_plot

    return _required(ecdf_plot(*_calibration(run, cell)), "ranks")


def ranks(run: Run, *, cell: Label = None) -> Figure:
    """Histograms of the truths' ranks."""
    from switchray.reporting.plots.calibration import ranks_plot

    return _required(ranks_plot(*_calibration(run, cell)), "ranks")


def _required(figure: Figure | None, need: str) -> Figure:
    if figure is None:
        raise InputError(f"nothing to draw: this plot needs {need}")
    return figure


def _listed(names: Names) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(map(str, names))


def _fit(fits: Fits, cell: Label, dataset: Label) -> FitView:
    return FitView(cell_tree(fits, cell), dataset)


def _calibration(run: Run, cell: Label) -> list[pd.DataFrame]:
    if isinstance(run, xr.DataTree):
        raise InputError("ranks are kept beside the stores; give the run's folder, not its tree")
    folder = RunFolder(run)
    tested, ranked = folder.calibration(), folder.ranks()
    if tested is None or ranked is None:
        raise InputError(f"{folder}: no calibration; `switchray sbc MODEL` makes one")
    name = chosen_cell(list(tested["cell"].unique()), cell)
    return [table[table["cell"] == name] for table in (tested, ranked)]
