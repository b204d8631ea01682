"""Datasets whose estimate lies far from those of the other datasets of a cell.

The distance is a robust z-score (Iglewicz & Hoaglin 1993): from the median of all estimates to the
nearer end of the dataset's own interval, in units of their scaled median absolute deviation (MAD).
A quantity that is positive in every dataset must be that far on the logarithmic scale too, since
rates and sizes are skewed.
"""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

LEVEL = 0.01  # the chance that any estimate stands out, if all come from normal distributions
_MAD_TO_SD = 1.4826  # for a normal distribution
_MAD_EFFICIENCY = 0.37  # the MAD of n values is as precise as the sd of 0.37 n
_FEWEST = 5  # datasets; fewer have no bulk to stand out from


def outlying_estimates(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of one cell's summary that stand out, with `score` and `median`, furthest first.

    Nothing stands out in a simulation study whose truths differ, as they are meant to.
    """
    known = summary[np.isfinite(summary["estimate"].to_numpy(float))].reset_index(drop=True)
    quantities = [
        rows
        for _, rows in known.groupby("parameter", sort=False)
        if len(rows) >= _FEWEST and rows["truth"].nunique() < 2
    ]
    if not quantities:
        return known.iloc[:0].assign(score=0.0, median=0.0)
    tail = LEVEL / (2 * sum(map(len, quantities)))  # Bonferroni's correction
    found = []
    for rows in quantities:
        scored = rows.assign(score=_scores(rows), median=rows["estimate"].median())
        found.append(scored[scored["score"] > -stdtrit(_MAD_EFFICIENCY * len(rows), tail)])
    return pd.concat(found).sort_values("score", ascending=False)


def _scores(rows: pd.DataFrame) -> np.ndarray:
    """Each row's robust z-score; 0 where most estimates are equal, as counts are."""
    estimate = rows["estimate"].to_numpy(float)
    lower, upper = (
        rows[end].fillna(rows["estimate"]).to_numpy(float) for end in ("lower", "upper")
    )
    nearest = np.clip(np.median(estimate), lower, upper)
    scores = _z_scores(estimate, nearest)
    if (estimate > 0).all() and (nearest > 0).all():
        scores = np.minimum(scores, _z_scores(np.log(estimate), np.log(nearest)))
    return scores


def _z_scores(estimates: np.ndarray, points: np.ndarray) -> np.ndarray:
    median = np.median(estimates)
    scale = _MAD_TO_SD * np.median(np.abs(estimates - median))
    return np.asarray(np.abs(points - median) / scale) if scale > 0 else np.zeros(len(points))
