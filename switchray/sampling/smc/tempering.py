"""The global search: from the prior to the posterior by raising the likelihood's power."""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from switchray.errors import FitError
from switchray.sampling.smc.mutation import Mixer
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import (
    effective_size,
    log_mean,
    normalised,
    picked,
    resampled,
)

KEPT = 0.5  # of the effective sample size, at each temperature
_KEPT_WHEN_PLAIN = 0.3  # once the modes are sorted out, and a mixture fits them well
_CAUTIOUS_TEMPERATURES = 3
_GENERATIONS = 4  # of ancestors that the effective sample size looks back
_MOST_TEMPERATURES = 1000
_MOST_PRIOR_ROUNDS = 64


class Population(NamedTuple):
    """One independent run's equally weighted particles."""

    z: np.ndarray
    log_likelihood: np.ndarray
    log_evidence: float  # rough


class Tempered(NamedTuple):
    particles: Particles
    families: np.ndarray  # [chain, particle]: the ancestor of a few temperatures ago
    log_evidence: np.ndarray  # [chain]


def search(
    target: Target,
    rng: np.random.Generator,
    chains: int = 4,
    particles: int | None = None,
) -> list[Population]:
    mixer = Mixer(target, rng)
    found, _, evidence = temper(mixer, chains, particles or usual_particles(target.prior.size))
    return [Population(*run) for run in zip(*found, evidence.tolist(), strict=True)]


def usual_particles(unknowns: int) -> int:
    """For each chain: enough to see the small modes, and to estimate a covariance."""
    return 256 * max(1, math.ceil(unknowns / 13))


def temper(mixer: Mixer, chains: int, count: int) -> Tempered:
    size, rng = mixer.target.prior.size, mixer.rng
    particles, evidence = _from_prior(mixer.target, chains, count, rng)
    heat = 0.0
    parents: deque[np.ndarray] = deque(maxlen=_GENERATIONS)
    for stage in range(_MOST_TEMPERATURES):
        plain = stage >= _CAUTIOUS_TEMPERATURES and mixer.fits_well
        rise = _next_rise(particles.log_likelihood, 1 - heat, _KEPT_WHEN_PLAIN if plain else KEPT)
        heat = 1.0 if rise == 1 - heat else heat + rise
        log_weights = rise * particles.log_likelihood
        evidence += log_mean(log_weights)
        weights = normalised(log_weights)
        mixture = mixer.guide(particles, weights, heat)
        parents.append(resampled(weights, count, rng))
        particles = mixer.mix(
            particles.picked(parents[-1]), mixture, heat, rounds=max(12, size // 2)
        )
        if heat == 1:
            if mixer.target.refine(particles.z):
                particles = mixer.target.at(particles.z)
            return Tempered(particles, reduce(picked, parents), evidence)
    raise FitError(
        "The sampler could not reach the posterior, which lies far outside the priors or has "
        "no width; compare the priors with the data by `switchray check`."
    )


def _from_prior(
    target: Target, chains: int, count: int, rng: np.random.Generator
) -> tuple[Particles, np.ndarray]:
    """Draws at which the data is possible, and the log of their share of the prior."""
    batches: list[Particles] = []
    possible = np.zeros((chains, 0), bool)
    while possible.sum(axis=1).min() < count / 2 and len(batches) < _MOST_PRIOR_ROUNDS:
        batches.append(target.at(target.prior.draw(chains * count, rng).reshape(chains, count, -1)))
        possible = np.hstack([possible, np.isfinite(batches[-1].log_likelihood)])
    if possible.sum(axis=1).min() < 2:
        raise FitError(
            f"The data is impossible, or the solution blows up, at nearly all of {possible.size:,} "
            f"draws from the prior{target.where_impossible(batches[0].z[0, :16])}. Look for a "
            "scale or rate that is zero or negative there, or narrow the priors."
        )
    chosen = resampled(possible / possible.sum(axis=1, keepdims=True), count, rng)
    return reduce(Particles.joined, batches).picked(chosen), np.log(possible.mean(axis=1))


def _next_rise(log_likelihood: np.ndarray, remaining: float, share: float) -> float:
    def kept(rise: float) -> float:
        weights = np.exp(rise * gaps)
        return effective_size(weights / weights.sum(axis=1, keepdims=True)).mean() / gaps.shape[1]

    gaps = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    if kept(remaining) >= share:
        return remaining
    scale = 1 / max(-float(np.median(gaps)), 1.0)
    low, high = min(scale / 100, remaining / 100), min(scale * 100, remaining)
    for _ in range(7):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if kept(middle) >= share else (low, middle)
    return low
