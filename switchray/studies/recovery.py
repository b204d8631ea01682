"""How well estimates recover a known truth, under the same keys for every method."""

import re

import numpy as np
import pandas as pd


def recovery_metrics(summary: pd.DataFrame) -> dict[str, float]:
    """`correlation/NAME`, `bias/NAME`, `rmse/NAME`, `relative_error/NAME` and `coverage/NAME`.

    `summary` holds one cell's rows of `summary.csv`. The subjects of a `per: subject` parameter
    are pooled. A measure that is undefined, such as coverage without intervals, is left out.
    """
    numbers = summary.reindex(columns=["estimate", "truth", "lower", "upper"])
    numbers = numbers.apply(pd.to_numeric, errors="coerce").astype(float)
    known = np.isfinite(numbers[["estimate", "truth"]]).all(axis=1).to_numpy()
    if not known.any():
        return {}
    names = [re.sub(r"(?s)\[.*", "", str(label)) for label in summary["parameter"][known]]
    return {
        f"{measure}/{name}": float(value)
        for name, rows in numbers[known].groupby(np.array(names), sort=False)
        for measure, value in _measures(*rows.to_numpy().T).items()
    }


def _measures(
    estimate: np.ndarray, truth: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, float]:
    error = estimate - truth
    measures = {"bias": error.mean(), "rmse": np.sqrt(np.mean(error**2))}
    if len(truth) > 2 and np.ptp(truth) > 0 and np.ptp(estimate) > 0:
        measures["correlation"] = np.corrcoef(estimate, truth)[0, 1]
    if (nonzero := truth != 0).any():
        measures["relative_error"] = np.mean(np.abs(error[nonzero] / truth[nonzero]))
    if (bounded := ~np.isnan(lower) & ~np.isnan(upper)).any():
        measures["coverage"] = np.mean(((lower <= truth) & (truth <= upper))[bounded])
    return measures
