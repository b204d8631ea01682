"""Moving one change at a time to other gaps between rows, where no gradient leads."""

import numpy as np

from switchray.methods.point_estimation.objective import Landscape, Points

MOST_GAPS = 256  # scanned over the whole range; those nearby are all scanned too
NEARBY = 32
CLIMBED = 6  # of the best gaps, besides the two on either side


def hop(landscape: Landscape, x: np.ndarray, factor: np.ndarray) -> Points:
    """Every point tried: all gaps with the other unknowns held, and climbs from the best."""
    scanned = Points(np.zeros((0, len(x))), np.zeros(0))
    chosen = []
    for column in landscape.times:
        places = _places(landscape, x, column)
        if not len(places):
            continue
        points = np.tile(x, (len(places), 1))
        points[:, column] = places
        values = landscape.values(points)
        scanned = scanned.join(Points(points, values))
        nearest = np.argsort(np.abs(places - x[column]))[:3]
        picked = np.union1d(np.argsort(-values)[:CLIMBED], nearest)
        chosen.append(points[picked[np.isfinite(values[picked])]])
    starts = np.vstack([x[None], *chosen])
    return landscape.climb(starts, factor).join(scanned)


def centred(landscape: Landscape, best: Points) -> Points:
    """Where a whole gap is equally good, its middle stands for it."""
    for column in landscape.problem.jumps:
        before, after = landscape.gap(best.x[0], column)
        middle = best.x.copy()
        lower, upper = landscape.bounds.lower[column], landscape.bounds.upper[column]
        middle[0, column] = (max(before, lower) + min(after, upper)) / 2
        if np.isfinite(middle).all() and landscape.values(middle)[0] >= best.values[0] - 1e-9:
            best = Points(middle, best.values)
    return best


def _places(landscape: Landscape, x: np.ndarray, column: int) -> np.ndarray:
    """The middle of each gap within the bounds."""
    lower, upper = landscape.bounds.lower[column], landscape.bounds.upper[column]
    edges = np.unique(np.clip([lower, *landscape.crossings(x, column), upper], lower, upper))
    edges = edges[np.isfinite(edges)]
    middles = edges[:-1] + np.diff(edges) / 2
    index = np.arange(len(middles))
    near = np.abs(index - np.searchsorted(middles, x[column])) <= NEARBY
    return middles[near | (index % (len(middles) // MOST_GAPS + 1) == 0)]
