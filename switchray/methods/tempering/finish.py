"""From the tempered particles to the final draws of each chain, and its evidence.

A fresh importance sample is the cheapest way, and owes nothing to earlier errors. Where no
mixture fits the posterior well enough for that, the particles are moved on instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchray.methods.tempering.mixing import Mixer
from switchray.methods.tempering.mixture import Mixture, fit_guide
from switchray.methods.tempering.search import Tempered, components_for
from switchray.methods.tempering.target import Particles, Target
from switchray.methods.tempering.weights import (
    effective_size,
    log_mean,
    normalised,
    picked,
    resampled,
)

_GOOD = 0.25  # efficiency at which a mixture is not worth improving
_USABLE = 0.03  # below it the largest weights are too rare to be seen
_REFITS = 3
_ATTEMPTS = 4


class Sample(NamedTuple):
    particles: Particles  # equally weighted
    families: np.ndarray  # [chain, draw]: draws with a common ancestor share a number
    log_evidence: np.ndarray  # [chain]


class _Weighted(NamedTuple):
    particles: Particles
    log_weights: np.ndarray


def samples(mixer: Mixer, tempered: Tempered, draws: int, ess: float) -> Iterator[Sample]:
    """Ever better samples of `draws` for each chain; the first aims at a total of `ess`."""
    mixture, weighted, efficiency = _best_mixture(mixer, tempered.particles)
    if efficiency >= _USABLE:
        yield from _by_importance(mixer, mixture, weighted, draws, ess)
    if efficiency < _GOOD:
        yield from _by_moves(mixer, tempered, draws)


def _weighted(mixer: Mixer, mixture: Mixture, count: int) -> _Weighted:
    particles = mixer.target.at(mixture.draw(count, mixer.rng))
    return _Weighted(particles, _log_ratio(mixer.target, mixture, particles))


def _log_ratio(target: Target, mixture: Mixture, particles: Particles) -> np.ndarray:
    return target.log_density(particles) - mixture.log_density(particles.z)


def _best_mixture(mixer: Mixer, particles: Particles) -> tuple[Mixture, _Weighted, float]:
    _, count, size = particles.z.shape
    z, weights = particles.z, np.full(particles.log_likelihood.shape, 0.5)
    tried = []
    for refit in range(_REFITS + 1):
        shares = weights / weights.sum(axis=1, keepdims=True)
        points = float(effective_size(shares).mean())
        components = components_for(points / 2, size, most=3 + 4 * refit)
        mixture = fit_guide(z, shares, components, mixer.rng, iterations=4 + 6 * refit)
        weighted = _weighted(mixer, mixture, count * 3**refit)
        tried.append((mixture, weighted, _efficiency(mixer.target, mixture, weighted, particles)))
        if tried[-1][2] >= _GOOD or (refit and tried[-1][2] < _USABLE / 10):
            break
        # Each point counts for what it is worth; a few huge weights must not take over.
        new = normalised(weighted.log_weights)
        new = np.minimum(new, 1 / math.sqrt(new.shape[1]))
        new /= new.sum(axis=1, keepdims=True)
        z = np.concatenate([z, weighted.particles.z], axis=1)
        weights = np.concatenate([weights, new * effective_size(new)[:, None]], axis=1)
    return max(tried, key=lambda each: each[2])


def _efficiency(target: Target, mixture: Mixture, weighted: _Weighted, known: Particles) -> float:
    """Of the worst chain. The known particles reveal regions that the mixture never drew from."""
    log_weights = weighted.log_weights
    seen = effective_size(normalised(log_weights)) / log_weights.shape[1]
    at_known = np.sort(_log_ratio(target, mixture, known), axis=1)
    typical = log_mean(at_known[:, : int(0.99 * at_known.shape[1])])
    return float(np.minimum(seen, np.exp(np.minimum(log_mean(log_weights) - typical, 0))).min())


def _by_importance(
    mixer: Mixer, mixture: Mixture, weighted: _Weighted, draws: int, ess: float
) -> Iterator[Sample]:
    wanted = 1.35 * ess / len(mixture.shares)  # resampling loses some
    for _ in range(_ATTEMPTS):
        count = weighted.log_weights.shape[1]
        have = float(effective_size(normalised(weighted.log_weights)).mean())
        if have < wanted:
            missing = min(count * (wanted / have - 1), 2 * wanted / _USABLE)
            more = _weighted(mixer, mixture, 64 * math.ceil(missing / 64))
            weighted = _Weighted(
                weighted.particles.joined(more.particles),
                np.concatenate([weighted.log_weights, more.log_weights], axis=1),
            )
        chosen = resampled(normalised(weighted.log_weights), draws, mixer.rng)
        yield Sample(weighted.particles.picked(chosen), chosen, log_mean(weighted.log_weights))
        wanted = 1.7 * max(wanted, have)


def _by_moves(mixer: Mixer, tempered: Tempered, draws: int) -> Iterator[Sample]:
    chains, count, size = tempered.particles.z.shape
    total = max(count, draws)
    chosen = np.tile(np.arange(total) * count // total, (chains, 1))
    particles, families = tempered.particles.picked(chosen), picked(tempered.families, chosen)
    kept = np.tile(np.arange(draws) * total // draws, (chains, 1))
    weights = np.full((chains, total), 1 / total)
    for _ in range(_ATTEMPTS):
        mixture = fit_guide(particles.z, weights, components_for(count / 3, size, 8), mixer.rng, 6)
        for _ in range(3):
            particles = mixer.mix(particles, mixture, 1.0, rounds=8 + size)
        evidence = _bridged(
            _log_ratio(mixer.target, mixture, particles),
            _weighted(mixer, mixture, 4 * total).log_weights,
            tempered.log_evidence,
        )
        yield Sample(particles.picked(kept), picked(families, kept), evidence)


def _bridged(at_posterior: np.ndarray, at_mixture: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The optimal bridge estimate of Meng and Wong (1996), which tolerates a poor mixture."""
    odds = math.log(at_posterior.shape[1] / at_mixture.shape[1])
    for _ in range(50):
        above = at_mixture - np.logaddexp(odds + at_mixture, guess[:, None])
        below = -np.logaddexp(odds + at_posterior, guess[:, None])
        guess = np.where(np.isfinite(log_mean(above)), log_mean(above) - log_mean(below), guess)
    return guess
