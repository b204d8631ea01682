"""Grid searches along one unknown at a time, for optima to which no gradient leads.

An unknown with knots can have a local optimum in every gap between them, so each gap is tried.
Shapes: x is [unknown], and sets of points are [n, unknown].
"""

import numpy as np

from switchray.optimisation.objective import Objective, Points

# These bound the cost on a long series: about this many gaps are tried over the whole range,
MOST_GAPS = 256
NEARBY_GAPS = 32  # and all of this many on either side of the current value.
BEST_GAPS, NEAREST_GAPS = 6, 3  # of each unknown, from which all unknowns are then optimised
ROUNDING = 1e-9  # values of the objective that differ by less are equal


def search_gaps(objective: Objective, x: np.ndarray, factor: np.ndarray) -> Points:
    """Every point tried: the gaps with all else held at x, and local optima from the best ones."""
    grid = Points(np.zeros((0, len(x))), np.zeros(0))
    starts = [x[None]]
    for column in objective.knots.columns:
        middles = _middles_of_gaps(objective, x, column)
        if not len(middles):
            continue
        points = np.tile(x, (len(middles), 1))
        points[:, column] = middles
        values = objective.values(points)
        grid = grid.join(Points(points, values))
        nearest = np.argsort(np.abs(middles - x[column]))[:NEAREST_GAPS]
        chosen = np.union1d(np.argsort(-values)[:BEST_GAPS], nearest)
        starts.append(points[chosen[np.isfinite(values[chosen])]])
    return objective.local_optima(np.vstack(starts), factor).join(grid)


def centre_in_gaps(objective: Objective, best: Points) -> Points:
    """The same single point, moved to the middle of each gap that is equally good throughout."""
    for column in objective.knots.jumps:
        before, after = objective.gap(best.x[0], column)
        lower, upper = objective.coordinates.lower[column], objective.coordinates.upper[column]
        middle = best.x.copy()
        middle[0, column] = (max(before, lower) + min(after, upper)) / 2
        if np.isfinite(middle).all() and objective.values(middle)[0] >= best.values[0] - ROUNDING:
            best = Points(middle, best.values)
    return best


def _middles_of_gaps(objective: Objective, x: np.ndarray, column: int) -> np.ndarray:
    lower, upper = objective.coordinates.lower[column], objective.coordinates.upper[column]
    edges = np.unique(np.clip([lower, *objective.knots.along(x, column), upper], lower, upper))
    edges = edges[np.isfinite(edges)]
    middles = edges[:-1] + np.diff(edges) / 2
    index = np.arange(len(middles))
    near = np.abs(index - np.searchsorted(middles, x[column])) <= NEARBY_GAPS
    return middles[near | (index % (len(middles) // MOST_GAPS + 1) == 0)]
