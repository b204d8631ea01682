"""Final draws by a fresh importance sample, which owes nothing to the search's own errors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchray.sampling.mixture import Mixture, components_for
from switchray.sampling.proposal import fit_guide
from switchray.sampling.smc.mutation import Mixer
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import (
    effective_size,
    log_mean,
    normalised,
    resampled,
    worth,
)

_GOOD = 0.15  # efficiency at which a chain's own mixture is good enough
_USABLE = 0.02  # below it the largest weights are too rare to be seen
_SHARED_ROUNDS = 7
_SPARE = 1.3  # resampling loses some of the effective size


class Sample(NamedTuple):
    particles: Particles  # equally weighted
    families: np.ndarray  # [chain, draw]: draws with a common ancestor share a number
    log_evidence: np.ndarray  # [chain]


class Weighted(NamedTuple):
    particles: Particles
    log_weights: np.ndarray

    @property
    def effective(self) -> np.ndarray:
        return effective_size(normalised(self.log_weights))

    def sample(self, draws: int, rng: np.random.Generator) -> Sample:
        chosen = resampled(normalised(self.log_weights), draws, rng)
        return Sample(self.particles.picked(chosen), chosen, log_mean(self.log_weights))

    def joined(self, other: "Weighted") -> "Weighted":
        log_weights = np.hstack([self.log_weights, other.log_weights])
        return Weighted(self.particles.joined(other.particles), log_weights)

    def as_chains(self, chains: int) -> "Weighted":
        z, log_likelihood = self.particles
        particles = Particles(
            z.reshape(chains, -1, z.shape[-1]), log_likelihood.reshape(chains, -1)
        )
        return Weighted(particles, self.log_weights.reshape(chains, -1))


def weighted_draws(
    target: Target, mixture: Mixture, count: int, rng: np.random.Generator
) -> Weighted:
    particles = target.at(mixture.draw(count, rng))
    return Weighted(particles, log_ratio(target, mixture, particles))


def log_ratio(target: Target, mixture: Mixture, particles: Particles) -> np.ndarray:
    return target.log_density(particles) - mixture.log_density(particles.z)


def from_own_mixtures(mixer: Mixer, found: Particles, draws: int, ess: float) -> Iterator[Sample]:
    """Each chain draws from a mixture fitted to its own search: they stay independent."""
    target, rng, (chains, count, _) = mixer.target, mixer.rng, found.z.shape
    mixture = mixer.guide(found, np.full((chains, count), 1 / count), heat=1.0, final=True)
    weighted, wanted = weighted_draws(target, mixture, 448, rng), _SPARE * ess / chains
    for _ in range(3):
        count, have = weighted.log_weights.shape[1], weighted.effective
        if np.median(have) < _GOOD * count or _unreached(target, mixture, weighted, found) > 0.02:
            return
        if missing := max(0, math.ceil(count * (wanted / np.median(have) - 1) / 64)):
            weighted = weighted.joined(weighted_draws(target, mixture, 64 * missing, rng))
        yield weighted.sample(draws, rng)
        wanted = 1.5 * max(wanted, float(np.median(have)))


def from_shared_mixture(
    target: Target,
    found: list[Particles],
    chains: int,
    draws: int,
    ess: float,
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """All chains draw from one mixture, which learns from every search and from its own draws.

    It weighs each mode that any search saw. Whether the searches agree is for the caller to ask.
    """
    size = target.prior.size
    z = np.concatenate([each.z.reshape(-1, size) for each in found])[None]
    points = np.full(z.shape[:2], 0.3)  # in independent points
    flat = 1 / (1 + math.sqrt(size))
    count, best = 1024 * math.ceil(size / 10), 0.0
    for turn in range(_SHARED_ROUNDS):
        components = components_for(points.sum() / 2, size, most=min(6 + 5 * turn, 24))
        mixture = fit_guide(z, points / points.sum(), components, rng, 6 + 2 * turn, outposts=True)
        weighted = weighted_draws(target, mixture, chains * math.ceil(count / chains), rng)
        efficiency = float(weighted.effective[0]) / count
        if turn and efficiency >= max(_USABLE, _GOOD / (turn + 1)):
            wanted = (_SPARE + 0.3 * (turn + 1)) * ess
            if (missing := math.ceil((wanted / efficiency - count) / chains)) > 0:
                weighted = weighted.joined(weighted_draws(target, mixture, chains * missing, rng))
            yield weighted.as_chains(chains).sample(draws, rng)
        elif turn >= 3 and max(best, efficiency) < _USABLE / 2:
            return
        best, count = max(best, efficiency), 2 * count if turn < 4 else count
        z = np.hstack([z, weighted.particles.z])
        # Aiming at a flatter posterior carries the next mixture further into the tails.
        flatter = weighted.log_weights - target.log_density(weighted.particles).clip(-1e300) * flat
        points = np.hstack([points / 2, worth(flatter)])


def _unreached(target: Target, mixture: Mixture, weighted: Weighted, found: Particles) -> float:
    """The share of the search's particles that lie where the mixture would hardly ever draw."""
    relative = log_ratio(target, mixture, found) - log_mean(weighted.log_weights)[:, None]
    return float((relative > math.log(100)).mean())
