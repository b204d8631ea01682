"""Final draws by moving the particles on, where no mixture fits the posterior well enough."""

import math
from collections.abc import Iterator

import numpy as np

from switchray.sampling.mixture import components_for
from switchray.sampling.proposal import fit_guide
from switchray.sampling.smc.importance import Sample, log_ratio, weighted_draws
from switchray.sampling.smc.mutation import Mixer
from switchray.sampling.smc.tempering import Tempered
from switchray.sampling.weights import log_mean, picked

_REPEATS = (1, 2, 4, 6, 8)  # of mixing, between looks at the diagnostics


def by_moves(mixer: Mixer, tempered: Tempered, draws: int) -> Iterator[Sample]:
    chains, count, size = tempered.particles.z.shape
    total = max(count, draws)
    chosen = np.tile(np.arange(total) * count // total, (chains, 1))
    particles, families = tempered.particles.picked(chosen), picked(tempered.families, chosen)
    kept = np.tile(np.arange(draws) * total // draws, (chains, 1))
    weights, components = np.full((chains, total), 1 / total), components_for(count / 3, size, 8)
    for repeats in _REPEATS:
        mixture = fit_guide(particles.z, weights, components, mixer.rng, iterations=6)
        for _ in range(repeats):
            particles = mixer.mix(particles, mixture, 1.0, rounds=max(12, size // 2))
        evidence = bridged(
            log_ratio(mixer.target, mixture, particles),
            weighted_draws(mixer.target, mixture, 4 * total, mixer.rng).log_weights,
            tempered.log_evidence,
        )
        yield Sample(particles.picked(kept), picked(families, kept), evidence)


def bridged(at_posterior: np.ndarray, at_mixture: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The optimal bridge estimate of Meng and Wong (1996), which tolerates a poor mixture."""
    odds = math.log(at_posterior.shape[1] / at_mixture.shape[1])
    for _ in range(50):
        above = log_mean(at_mixture - np.logaddexp(odds + at_mixture, guess[:, None]))
        below = log_mean(-np.logaddexp(odds + at_posterior, guess[:, None]))
        guess = np.where(np.isfinite(above), above - below, guess)
    return guess
