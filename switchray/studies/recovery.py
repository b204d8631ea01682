"""How well estimates recover a known truth, under the same keys for every method."""

import numpy as np
import pandas as pd

from switchray.data.dataset import Dataset
from switchray.errors import FitError, InputError
from switchray.methods.result import Fit
from switchray.spec.expressions import Distribution
from switchray.spec.labels import base_name
from switchray.spec.model import Model
from switchray.spec.simulation import SimulationSettings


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
    names = [base_name(str(label)) for label in summary["parameter"][known]]
    return {
        f"{measure}/{name}": float(value)
        for name, rows in numbers[known].groupby(np.array(names), sort=False)
        for measure, value in _measures(*rows.to_numpy().T).items()
    }


def fit_metrics(
    fit: Fit,
    model: Model,
    dataset: Dataset,
    true_model: Model,
    settings: SimulationSettings,
    rng: np.random.Generator,
) -> dict[str, float]:
    """`kl`, for any method that fits a reaction network to exact counts from Gillespie paths."""
    regime = model.regimes[0]
    noisy = any(isinstance(entry, Distribution) for entry in regime.observations.values())
    if settings.process != "gillespie" or not regime.reactions or len(model.regimes) > 1:
        return {}
    if (noisy and "events" not in fit.groups) or set(model.observed) != set(true_model.observed):
        return {}
    from switchray.studies.kl_divergence import kl_divergence

    estimates = {estimate.label: estimate.estimate for estimate in fit.estimates}
    try:
        return {"kl": kl_divergence(model, estimates, true_model, dataset, settings, rng)}
    except (InputError, FitError):  # a state is not counted, or a fresh path explodes
        return {}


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
