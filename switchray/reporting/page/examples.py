"""Which of many fits the page shows one by one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from switchray.reporting.stored.outliers import outlying_estimates
from switchray.results.tables import Tables
from switchray.studies.comparison import compare_cells

Example = tuple[str, str, str]  # cell, dataset, and why it is shown


def worst_fits(tables: Tables, count: int = 3) -> pd.DataFrame:
    """Rows of `fits` that deserve a look, with `why`; there may be none.

    Unreliable fits come first, then those whose estimates stand out, then those furthest from a
    known truth. The log-likelihood is no guide, since it depends on the size of the values.
    """
    return _rows(tables.fits, _doubts(tables), count)


def example_fit(tables: Tables) -> pd.DataFrame:
    """One row of `fits`, with `why`: an ordinary fit, of the best cell if cells are ranked."""
    fits, ranking = tables.fits, compare_cells(tables.fits)
    why = "it is the first that is `ok`"
    if len(ranking):
        best = ranking.iloc[0]
        fits, why = fits[fits["cell"] == best["cell"]], f"its cell is best by {best['criterion']}"
    else:
        fits = fits[fits["status"] == "ok"]
    ordered = fits.sort_values("status", kind="stable")  # `ok` precedes `unreliable`
    return _rows(fits, ((row["cell"], row["dataset"], why) for _, row in ordered.iterrows()), 1)


def _doubts(tables: Tables) -> Iterator[Example]:
    summary, fits = tables
    for cell, dataset in fits.loc[fits["status"] == "unreliable", ["cell", "dataset"]].to_numpy():
        yield cell, dataset, "its diagnostics failed"
    for _, own in summary.groupby("cell", sort=False):
        for row in outlying_estimates(own).to_dict("records"):
            yield row["cell"], row["dataset"], f"its `{row['parameter']}` stands out"
    errors = (summary["estimate"] - summary["truth"]).abs() / summary["sd"]
    missed = summary.assign(error=errors)[np.isfinite(errors)]
    for _, row in missed.sort_values("error", ascending=False).iterrows():
        yield row["cell"], row["dataset"], f"an estimate is {row['error']:.1f} sd from the truth"


def _rows(fits: pd.DataFrame, candidates: Iterator[Example], count: int) -> pd.DataFrame:
    """The first `count` distinct fits among the candidates. Failed ones have nothing to show."""
    usable = fits[fits["status"] != "failed"].set_index(["cell", "dataset"])
    reasons: dict[tuple[str, str], str] = {}
    for cell, dataset, why in candidates:
        if (cell, dataset) in usable.index:
            reasons.setdefault((cell, dataset), why)
        if len(reasons) == count:
            break
    return usable.loc[list(reasons)].reset_index().assign(why=list(reasons.values()))
