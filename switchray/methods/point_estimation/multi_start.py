"""Finding the highest point: many starts, then hops and fresh curvature until nothing improves."""

from typing import NamedTuple

import numpy as np

from switchray.errors import FitError
from switchray.methods.point_estimation import starts as starting
from switchray.methods.point_estimation.grid_search import centred, hop
from switchray.methods.point_estimation.objective import Landscape, Points
from switchray.methods.point_estimation.search_space import search_space
from switchray.optimisation.curvature import widths
from switchray.parameters.prior_transform import PriorTransform

SCOUTS = 3
MOST_BATCHES = 3
MOST_POLISHES = 12
SETTLED = 1e-4  # a rise this small moves no estimate by more than 0.015 standard errors
# Starts that end this near the best have found it. Kinks leave many small maxima on one hill.
SAME_HEIGHT, SAME_HILL = 0.05, 2.0


class Summit(NamedTuple):
    x: np.ndarray
    value: float
    information: np.ndarray
    settled: bool
    tried: Points  # whatever else was found on the way


def climb_from_all(
    landscape: Landscape, transform: PriorTransform, rng: np.random.Generator
) -> Points:
    """The end of every start. While only one has reached the best, more are tried."""
    options, problem = landscape.options, landscape.problem
    count = options.starts or starting.default_count(problem)
    starts = starting.given_starts(landscape, count)
    tempering = count > len(starts) and starting.wants_tempering(landscape)
    if tempering and not problem.model.has_priors:
        # Start values may be off by orders of magnitude, which a few climbs reveal.
        scouts = np.vstack([starts, starting.random_starts(landscape, transform, SCOUTS, rng)])
        scout = _climbed(landscape, scouts).best()
        transform = search_space(problem.layout, landscape.bounds, scout.x[0])

    ends = Points(starts[:0], np.zeros(0))
    for _ in range(1 if options.starts else MOST_BATCHES):
        if tempering:
            found = starting.tempered_starts(landscape, transform, count - len(starts), rng)
            starts = np.vstack([starts, found])
        others = starting.random_starts(landscape, transform, count - len(starts), rng)
        ends = ends.join(_climbed(landscape, np.vstack([starts, others])))
        if agreeing(landscape, ends) > 1 or landscape.is_cut_short(ends.values.max()):
            break
        starts = starts[:0]
    if not np.isfinite(ends.values).any():
        raise FitError(
            "The likelihood or its gradient is not finite at any start. Check the start values, "
            "and give `min: 0` to rates and noise scales."
        )
    return ends


def agreeing(landscape: Landscape, ends: Points) -> int:
    """How many starts reached the best height."""
    margin = SAME_HILL if len(landscape.times) else SAME_HEIGHT
    return int(np.sum(np.isfinite(ends.values) & (ends.values >= ends.values.max() - margin)))


def polish(landscape: Landscape, tried: Points) -> Summit:
    """Climb again from the best point with its true curvature, until that gains nothing."""
    options, best = landscape.options, tried.best()
    errors = landscape.units(best.x[0]) / 10
    enough = max(
        SETTLED, options.absolute_tolerance, options.relative_tolerance * abs(best.values[0])
    )
    settled = False
    for _ in range(MOST_POLISHES):
        matrix = landscape.information(best.x[0], errors)
        if settled or landscape.is_cut_short(best.values[0]):
            settled = True
            break
        errors = widths(matrix, landscape.units(best.x[0]))
        found = hop(landscape, best.x[0], landscape.factor(best.x[0], matrix))
        tried, before, best = tried.join(found), best, found.join(best).best()
        settled = best.values[0] - before.values[0] < enough
        if settled and np.all(np.abs(best.x - before.x) < 0.01 * errors):
            break
    best = centred(landscape, best)
    return Summit(best.x[0], float(best.values[0]), matrix, bool(settled), tried)


def _climbed(landscape: Landscape, starts: np.ndarray) -> Points:
    """First in steps scaled at the best start, then on with the curvature at the best end."""
    values, gradients = landscape.value_and_gradient(starts)
    x = starts[np.argmax(values)]
    errors = widths(_rough_information(landscape, x), landscape.units(x))
    # No unknown sets out by more than a unit, or the steepest would hold all others back.
    steepness = np.nan_to_num(np.abs(gradients * landscape.coordinates.slope(starts)), nan=1.0)
    scales = np.minimum(
        errors / abs(landscape.coordinates.slope(x)), np.maximum(steepness, 1) ** -0.5
    )
    ends = landscape.climb(starts, scales[:, :, None] * np.eye(len(x)))
    if len(starts) == 1 or landscape.is_cut_short(ends.values.max()):
        return ends
    x = ends.best().x[0]
    return landscape.climb(ends.x, landscape.factor(x, _rough_information(landscape, x)))


def _rough_information(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    return landscape.information(x, landscape.units(x) / 10, central=False)
