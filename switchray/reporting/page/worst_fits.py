"""Which of many fits deserve a look."""

from math import isnan

import numpy as np
import pandas as pd

from switchray.results.tables import Tables

WORST = 3


def worst_fits(tables: Tables, count: int = WORST) -> pd.DataFrame:
    """Rows of `fits`, with `why`. Unreliable fits come first; failed ones have nothing to show."""
    summary, fits = tables
    fits = fits[fits["status"] != "failed"]
    miss = ((summary["estimate"] - summary["truth"]).abs() / summary["sd"]).replace(np.inf, np.nan)
    furthest = miss.groupby([summary["cell"], summary["dataset"]]).max().rename("miss")
    fits = fits.join(furthest, on=["cell", "dataset"])
    fits = fits.assign(score=fits["log_likelihood"] / fits["observed_values"])
    fits = fits.sort_values(["status", "miss", "score"], ascending=[False, False, True]).head(count)
    return fits.assign(why=list(map(_why, fits["status"], fits["miss"], fits["score"])))


def _why(status: str, miss: float, score: float) -> str:
    if status != "ok":
        return "its diagnostics failed"
    if not isnan(miss):
        return f"an estimate is {miss:.1f} sd from the truth"
    return f"its log-likelihood is {score:.3g} for each value" if not isnan(score) else ""
