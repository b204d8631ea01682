"""The final draws by importance sampling, which owes nothing to the search's own errors.

Draws from a mixture q, fitted to the search's particles, get the weights prior x likelihood / q.
Their mean estimates the evidence, and resampling gives equally weighted draws
z[chain, draw, unknown]. The shared mixture adapts to its own draws, as in population Monte Carlo
(Cappé et al. 2008). Each sampler yields ever larger samples, until its caller is content.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchray import progress
from switchray.sampling.mixture import Mixture, components_for
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.smc.mutation import MutationKernel
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import (
    effective_size,
    log_mean,
    normalised,
    resampled,
    truncated_weights,
)

# Efficiency is the effective sample size over the number of draws.
_GOOD_EFFICIENCY = 0.15  # at which a chain's own mixture is good enough
_USABLE_EFFICIENCY = 0.02  # below it the largest weights are too rare to be seen
_SPARE = 1.3  # times the wanted effective size, since resampling loses some

# Each chain's own mixture.
_BLOCK = 64  # draws come in multiples of it, which fill the likelihood's lanes
_FIRST_DRAWS = 7 * _BLOCK
_OWN_ATTEMPTS, _OWN_GROWTH = 3, 1.5
_OUT_OF_REACH = 100  # times the mean weight: where the mixture would hardly ever draw
_MOST_OUT_OF_REACH = 0.02  # of the search's particles

# The shared mixture. Each adaptation has more components, EM iterations and draws than the last.
_ADAPTATIONS = 7
_DOUBLINGS = 4  # of the draws
_PATIENCE = 3  # adaptations before a hopeless efficiency ends them
_SHARED_DRAWS = 1024  # at first, for each 10 unknowns
_COMPONENTS, _MORE_COMPONENTS, _MOST_COMPONENTS = 6, 5, 24
_ITERATIONS, _MORE_ITERATIONS = 6, 2
_MORE_SPARE = 0.3
_PARTICLE_WORTH = 0.3  # in independent points, since a search's particles are correlated


class Sample(NamedTuple):
    """Equally weighted draws."""

    particles: Particles
    ancestors: np.ndarray  # [chain, draw]: draws with a common ancestor share a number
    log_evidence: np.ndarray  # [chain]


class Weighted(NamedTuple):
    """An importance sample."""

    particles: Particles
    log_weights: np.ndarray  # [chain, particle]

    @property
    def effective_sizes(self) -> np.ndarray:
        """One for each chain."""
        return effective_size(normalised(self.log_weights))

    def resampled(self, draws: int, rng: np.random.Generator) -> Sample:
        """So many draws for each chain."""
        chosen = resampled(normalised(self.log_weights), draws, rng)
        return Sample(self.particles.picked(chosen), chosen, log_mean(self.log_weights))

    def joined(self, other: "Weighted") -> "Weighted":
        """With more draws from the same proposal."""
        log_weights = np.hstack([self.log_weights, other.log_weights])
        return Weighted(self.particles.joined(other.particles), log_weights)

    def as_chains(self, chains: int) -> "Weighted":
        """One sample, cut into so many."""
        z, log_likelihood = self.particles
        particles = Particles(
            z.reshape(chains, -1, z.shape[-1]), log_likelihood.reshape(chains, -1)
        )
        return Weighted(particles, self.log_weights.reshape(chains, -1))


def weighted_draws(
    target: Target, mixture: Mixture, count: int, rng: np.random.Generator
) -> Weighted:
    """So many draws from each chain's mixture."""
    particles = target.at(mixture.draw(count, rng))
    return Weighted(particles, log_weights(target, mixture, particles))


def log_weights(target: Target, mixture: Mixture, particles: Particles) -> np.ndarray:
    """The log importance weights [chain, particle]."""
    return target.log_density(particles) - mixture.log_density(particles.z)


def from_own_mixtures(
    kernel: MutationKernel, found: Particles, draws: int, ess: float
) -> Iterator[Sample]:
    """Each chain draws from a mixture fitted to its own search: they stay independent."""
    target, rng, (chains, count, _) = kernel.target, kernel.rng, found.z.shape
    mixture = kernel.fit_proposal(found, np.full((chains, count), 1 / count), 1.0, final=True)
    weighted, wanted = weighted_draws(target, mixture, _FIRST_DRAWS, rng), _SPARE * ess / chains
    for _ in range(_OWN_ATTEMPTS):
        count, have = weighted.log_weights.shape[1], float(np.median(weighted.effective_sizes))
        if have < _GOOD_EFFICIENCY * count or _misses_particles(target, mixture, weighted, found):
            return
        if blocks := max(0, math.ceil(count * (wanted / have - 1) / _BLOCK)):
            weighted = weighted.joined(weighted_draws(target, mixture, _BLOCK * blocks, rng))
        yield weighted.resampled(draws, rng)
        wanted = _OWN_GROWTH * max(wanted, have)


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
    points = np.full(z.shape[:2], _PARTICLE_WORTH)
    # Aiming at a flatter posterior carries the next mixture further into the tails. A log density
    # varies by the root of the dimension, so the weights stay about as even in any dimension.
    flattening = 1 / (1 + math.sqrt(size))
    count, best = _SHARED_DRAWS * math.ceil(size / 10), 0.0
    for turn in range(_ADAPTATIONS):
        if progress.out_of_time():
            return
        most = min(_COMPONENTS + _MORE_COMPONENTS * turn, _MOST_COMPONENTS)
        components = components_for(points.sum() / 2, size, most)
        iterations = _ITERATIONS + _MORE_ITERATIONS * turn
        mixture = fit_proposal(z, points / points.sum(), components, rng, iterations, tails=True)
        weighted = weighted_draws(target, mixture, chains * math.ceil(count / chains), rng)
        efficiency = float(weighted.effective_sizes[0]) / count
        if turn and efficiency >= max(_USABLE_EFFICIENCY, _GOOD_EFFICIENCY / (turn + 1)):
            wanted = (_SPARE + _MORE_SPARE * (turn + 1)) * ess
            if (missing := math.ceil((wanted / efficiency - count) / chains)) > 0:
                weighted = weighted.joined(weighted_draws(target, mixture, chains * missing, rng))
            yield weighted.as_chains(chains).resampled(draws, rng)
        elif turn >= _PATIENCE and max(best, efficiency) < _USABLE_EFFICIENCY / 2:
            return
        best, count = max(best, efficiency), 2 * count if turn < _DOUBLINGS else count
        z = np.hstack([z, weighted.particles.z])
        log_density = target.log_density(weighted.particles).clip(-1e300)
        flatter = truncated_weights(weighted.log_weights - log_density * flattening)
        points = np.hstack([points / 2, flatter])


def _misses_particles(
    target: Target, mixture: Mixture, weighted: Weighted, found: Particles
) -> bool:
    """Whether too many of the search's particles lie where the mixture would hardly ever draw."""
    relative = log_weights(target, mixture, found) - log_mean(weighted.log_weights)[:, None]
    return bool((relative > math.log(_OUT_OF_REACH)).mean() > _MOST_OUT_OF_REACH)
