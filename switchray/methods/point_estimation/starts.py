"""Where the climbs begin."""

import numpy as np

from switchray.errors import FitError
from switchray.likelihood.filtered.starts import persistent_starts
from switchray.likelihood.problem import Problem
from switchray.methods.bayesian.target import ModelTarget
from switchray.methods.point_estimation.objective import Landscape
from switchray.parameters.prior_transform import PriorTransform
from switchray.sampling.smc.tempering import search

STARTS = 16
LARGE = 5000  # rows times pairs of regimes, from which half as many starts are the default
SCREENED = 4  # draws that compete for each random start
MOST_TEMPERED = 40  # unknowns
CHAINS = 4


def default_count(problem: Problem) -> int:
    work = problem.dataset.rows * len(problem.model.regimes) ** 2
    return STARTS if work < LARGE else STARTS // 2


def wants_tempering(landscape: Landscape) -> bool:
    """Changepoints make many modes, and so does a curve that no filter pulls to the data."""
    if landscape.options.search != "auto":
        return landscape.options.search == "tempered"
    rugged = len(landscape.times) > 0 or landscape.problem.model.likelihood == "independent"
    return rugged and len(landscape.problem.unknowns) <= MOST_TEMPERED


def tempered_starts(
    landscape: Landscape, transform: PriorTransform, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The best particle of each independent tempered run, up to `count` of them."""
    try:
        populations = search(ModelTarget(landscape.problem, transform), rng, chains=CHAINS)
    except FitError:  # the random starts may still find somewhere to stand
        return np.zeros((0, transform.size))
    best = []
    for population in populations:
        x = transform.constrain(population.z)
        prior = 0.0 if landscape.prior is None else landscape.prior.log_prior(x)
        best.append(x[np.argmax(population.log_likelihood + prior)])
    return np.array(best)[:count]


def random_starts(
    landscape: Landscape, transform: PriorTransform, count: int, rng: np.random.Generator
) -> np.ndarray:
    """From near the start values to far from them, with changes anywhere; each the best of a few.

    In every other one the regimes last.
    """
    if count <= 0:
        return np.zeros((0, transform.size))
    start, coordinates = landscape.bounds.start, landscape.coordinates
    x = transform.constrain(transform.draw(count * SCREENED, rng)).reshape(count, SCREENED, -1)
    reach = np.linspace(0.3, 1.0, count)[:, None, None]
    centre = coordinates.working(start)
    nearer = coordinates.natural(centre + reach * (coordinates.working(x) - centre))
    nearer[..., landscape.times] = x[..., landscape.times]
    lasting = _lasting(landscape, nearer[::2].reshape(-1, transform.size))
    nearer[::2] = lasting.reshape(nearer[::2].shape)
    values = landscape.values(nearer.reshape(-1, transform.size)).reshape(count, SCREENED)
    return nearer[np.arange(count), values.argmax(axis=1)]


def given_starts(landscape: Landscape, most: int) -> np.ndarray:
    """The model's start values, and the same with regimes that last."""
    start = landscape.bounds.start[None]
    lasting = _lasting(landscape, start) if most > 1 else start
    return start if np.array_equal(start, lasting) else np.vstack([start, lasting])


def _lasting(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    return persistent_starts(landscape.problem.layout, x, *landscape.bounds[:2])
