"""Starting points at which regimes last, from which a search finds the best optimum far oftener."""

import numpy as np

from switchray.likelihood.filtered.logits import Logits
from switchray.parameters.layout import ParameterLayout

STAYING = 3.0  # the log-odds of staying against each way of leaving
_PULL = 0.01  # towards the given point, which settles what the odds leave open


def persistent_starts(
    layout: ParameterLayout, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """x[point, unknown] with only the parameters of the transitions moved, within the bounds."""
    logits = Logits(layout.model)
    names = logits.own_parameters(initial=False)
    moved = [i for i, unknown in enumerate(layout.unknowns) if unknown.name in names]
    moved = [i for i in moved if lower[i] < upper[i]]
    if len(layout.model.regimes) == 1 or not moved:
        return x
    from scipy.optimize import least_squares

    series = layout.dataset.series
    typical = {
        name: np.array([np.mean(each.columns[name]) for each in series])
        for name in layout.model.covariates
    }
    typical["t"] = np.array([np.mean(each.times) for each in series])

    def misfit(values: np.ndarray, point: np.ndarray) -> np.ndarray:
        trial = point.copy()
        trial[moved] = values
        leaving = logits.leaving({**layout.scope(trial).values, **typical})
        odds = np.concatenate([np.ravel(each) for each in leaving.values()])
        return np.nan_to_num(
            np.append(odds + STAYING, _PULL * (values - point[moved])), nan=1e3
        ).clip(-1e3, 1e3)

    starts, bounds = np.array(x, float), (lower[moved], upper[moved])
    for point in starts:
        found = least_squares(misfit, point[moved].clip(*bounds), bounds=bounds, args=(point,))
        point[moved] = found.x
    return starts
