"""Grid searches along one unknown at a time, for optima to which no gradient leads.

An unknown with knots can have a local optimum in every gap between them, so each gap is tried.
A point on a plateau has no gradient at all, so other orders of magnitude are tried.
Shapes: x is [unknown], and sets of points are [n, unknown].
"""

from collections.abc import Callable

import numpy as np

from switchray import progress
from switchray.optimisation.objective import Objective, Points

# These bound the cost on a long series: about this many gaps are tried over the whole range,
MOST_GAPS = 256
NEARBY_GAPS = 32  # and all of this many on either side of the current value.
BEST_GAPS, NEAREST_GAPS = 6, 3  # of each unknown, from which all unknowns are then optimised
ROUNDING = 1e-9  # values of the objective that differ by less are equal
SAME_OPTIMUM = 1e-5  # and so are two local optima, which are not found exactly
# Factors, in steps of half a decade. A year has 3e7 seconds, and a gram 1e9 nanograms.
MAGNITUDES = 10.0 ** (np.arange(1, 19) / 2)
# In log density. A tenfold change that does less than the first is on a plateau, which is left
# only for a gain of the second: more than chance gives by any one unknown.
FLAT, CLEAR_GAIN = 1.0, 10.0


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


def in_best_gaps(objective: Objective, x: np.ndarray, columns: list[int]) -> np.ndarray:
    """x with each of these unknowns in turn moved to its best gap, all else being held."""
    for column in columns:
        places = [x[column], *_middles_of_gaps(objective, x, column)]
        points = np.tile(x, (len(places), 1))
        points[:, column] = places
        x = points[objective.values(points).argmax()]
    return x


def centre_in_gaps(objective: Objective, best: Points, information: np.ndarray) -> Points:
    """The same single point, moved to the middle of each gap that is equally good throughout.

    Other unknowns may have to move with it, as the size of a bolus does with its time.
    """
    for column in objective.knots.jumps:
        before, after = objective.gap(best.x[0], column)
        lower, upper = objective.coordinates.lower[column], objective.coordinates.upper[column]
        middle = best.x.copy()
        middle[0, column] = (max(before, lower) + min(after, upper)) / 2
        if not np.isfinite(middle).all():
            continue
        if (value := objective.values(middle)[0]) >= best.values[0] - ROUNDING:
            best = Points(middle, best.values)
        elif np.isfinite(value):
            factor = objective.step_factor(best.x[0], information, objective.knots.jumps)
            refitted = objective.local_optima(middle, factor)
            best = refitted if refitted.values[0] >= best.values[0] - SAME_OPTIMUM else best
    return best


def search_magnitudes(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, sets: np.ndarray
) -> np.ndarray:
    """x moved off its plateaus, by multiplying one of sets[set, unknown] (bool) at a time."""
    for _ in range(len(sets)):
        # Two points on each side, since one may match x from across a peak.
        nearest = [*1 / MAGNITUDES[:2], *MAGNITUDES[:2]]
        here, *others = function(np.vstack([x, *(x * np.where(sets, f, 1.0) for f in nearest)]))
        with np.errstate(invalid="ignore"):
            flat = (np.abs(np.reshape(others, (2, 2, -1)) - here) < FLAT).all(axis=1).any(axis=0)
        if not flat.any() or progress.out_of_time():
            break
        factors = np.column_stack([1 / MAGNITUDES, MAGNITUDES]).reshape(-1, 1, 1)
        grid = (x * np.where(sets[flat], factors, 1.0)).reshape(-1, len(x))
        values = function(grid)
        if not values.max() > here + CLEAR_GAIN:
            break
        x = grid[np.argmax(values > values.max() - FLAT)]  # the nearest that is as good as any
    return x


def _middles_of_gaps(objective: Objective, x: np.ndarray, column: int) -> np.ndarray:
    lower, upper = objective.coordinates.lower[column], objective.coordinates.upper[column]
    edges = np.unique(np.clip([lower, *objective.knots.along(x, column), upper], lower, upper))
    edges = edges[np.isfinite(edges)]
    middles = edges[:-1] + np.diff(edges) / 2
    index = np.arange(len(middles))
    near = np.abs(index - np.searchsorted(middles, x[column])) <= NEARBY_GAPS
    return middles[near | (index % (len(middles) // MOST_GAPS + 1) == 0)]
