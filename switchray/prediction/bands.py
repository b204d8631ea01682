"""Bands: quantiles over posterior draws, of a path or of a predictive distribution.

Draws are solved a batch at a time, so memory grows with the rows but not with the draws. Bands
are arrays [quantile, subject, row].
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from switchray.prediction import mixtures
from switchray.prediction.mixtures import Mixture

Key = TypeVar("Key", bound=Hashable)
Quantity = np.ndarray | Mixture  # a value, or a distribution, for each [draw, subject, row]

# The median and the ends of the 50, 90 and 95% bands: the `quantile` dimension.
QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)

BAND_DRAWS = 256  # the ends of a 95% band are then within about a sixth of a standard deviation
_NOISE_SAMPLES = 1024  # at each row, where noise has to be sampled as well
_MOST_VALUES = 4_000_000  # in one array: 32 MB
# Where all draws are too many to hold, the quantiles of sets of so many are averaged. The 95% band
# of a normal quantity still covers 94.7%.
FEWEST_SAMPLES = 64
_SMALL_BATCH = 16  # the narrowest block of a kernel
_MOST_UNDEFINED = 0.1


def bands(values: np.ndarray, levels: tuple[float, ...] = QUANTILES) -> np.ndarray:
    """Quantiles along the first axis; NaN where more than a tenth of the values are."""
    ordered = np.sort(np.moveaxis(values, 0, -1), axis=-1)  # NaN last
    count = np.full((*ordered.shape[:-1], 1), len(values))
    if np.isnan(ordered[..., -1]).any():
        count = count - np.isnan(ordered).sum(axis=-1, keepdims=True)
    position = np.clip(count * np.array(levels) - 0.5, 0, np.maximum(count - 1, 0))
    low, high = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    enough = count >= (1 - _MOST_UNDEFINED) * len(values)
    with np.errstate(invalid="ignore"):
        result = np.where(enough, low + position % 1 * (high - low), np.nan)
    return np.moveaxis(result, -1, 0)


def thinned(x: np.ndarray, most: int = BAND_DRAWS) -> np.ndarray:
    """At most so many of the draws x[draw, unknown], evenly spaced."""
    return x[np.linspace(0, len(x) - 1, min(len(x), most)).astype(int)]


def batches(draws: int, values_per_draw: int) -> Iterator[slice]:
    """The draws in slices that are small enough to solve at once."""
    size = BAND_DRAWS if BAND_DRAWS * values_per_draw <= _MOST_VALUES else _SMALL_BATCH
    return (slice(first, min(first + size, draws)) for first in range(0, draws, size))


def posterior_bands(
    quantities: Callable[[np.ndarray], Mapping[Key, Quantity]],
    x: np.ndarray,
    rng: np.random.Generator,
    cells: int,
    members: int = 1,
) -> dict[Key, np.ndarray]:
    """The bands of each quantity, which is a function of a batch of the draws x[draw, unknown].

    `cells` is subjects times rows, and `members` the size of a row's mixtures.
    """
    x = thinned(x)
    room = int(np.clip(_MOST_VALUES // cells, FEWEST_SAMPLES, _NOISE_SAMPLES))
    if len(x) == 1:
        return {key: _of_one_draw(each, rng, room) for key, each in quantities(x).items()}
    sets = -(-len(x) // room)
    found: dict[Key, np.ndarray] = {}
    for first in range(sets):
        for key, values in _samples(quantities, x[first::sets], rng, room, cells * members).items():
            found[key] = found.get(key, 0.0) + bands(values) / sets
    return found


def _of_one_draw(quantity: Quantity, rng: np.random.Generator, room: int) -> np.ndarray:
    if isinstance(quantity, np.ndarray):
        return np.repeat(quantity, len(QUANTILES), axis=0)
    if mixtures.is_single(quantity) or mixtures.is_gaussian(quantity):
        return mixtures.quantiles(quantity, QUANTILES)[:, 0]
    return bands(mixtures.sample(quantity, rng, room))


def _samples(
    quantities: Callable[[np.ndarray], Mapping[Key, Quantity]],
    x: np.ndarray,
    rng: np.random.Generator,
    room: int,
    values_per_draw: int,
) -> dict[Key, np.ndarray]:
    """Up to `room` values [sample, subject, row] of each quantity."""
    # Evenly spread noise, the same in every row, gives smooth bands from few samples.
    few = max(min(room, BAND_DRAWS) // len(x), 1) * len(x)
    scores = rng.permutation(ndtri((np.arange(few) + 0.5) / few)).reshape(len(x), -1)
    found: dict[Key, np.ndarray] = {}
    for batch in batches(len(x), values_per_draw):
        for key, quantity in quantities(x[batch]).items():
            if isinstance(quantity, np.ndarray):
                values = quantity
            elif mixtures.is_single(quantity) and mixtures.is_gaussian(quantity):
                values = mixtures.sample(quantity, rng, scores.shape[1], scores[batch])
            else:
                values = mixtures.sample(quantity, rng, room // len(x))
            repeats = len(values) // len(x[batch])
            if key not in found:
                found[key] = np.empty((len(x) * repeats, *values.shape[1:]))
            found[key][batch.start * repeats : batch.stop * repeats] = values
    return found
