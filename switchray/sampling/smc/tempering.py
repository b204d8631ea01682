"""The global search: adaptive tempered SMC (Del Moral, Doucet and Jasra 2006).

The inverse temperature beta rises from 0, the prior, to 1, the posterior. Each increment is chosen
by bisection so that the weights, likelihood^increment, keep a set share of the effective sample
size (Jasra et al. 2011). The particles are then resampled and mutated. The mean weights multiply
to an estimate of the evidence. At the end the target may point out narrow modes (`missed_modes`).
Chains are independent runs that share their temperatures: z[chain, particle, unknown].
"""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from switchray import progress
from switchray.errors import FitError
from switchray.sampling.smc.missed_modes import with_missed_modes
from switchray.sampling.smc.mutation import MutationKernel
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import effective_size, log_mean, normalised, picked, resampled

_ESS_SHARE = 0.5  # that each increment keeps
_BOLD_ESS_SHARE = 0.3  # once the modes are sorted out, and the proposal fits them well
_CAUTIOUS_TEMPERATURES = 3  # the first ones decide between the modes
_GENERATIONS = 4  # of ancestors that the effective sample size looks back
_MOST_TEMPERATURES = 1000
_MOST_PRIOR_ROUNDS = 64
_BISECTIONS = 7  # of a range of 1 to 10,000 on a log scale, which leaves 7%
_EXAMINED = 16  # impossible draws, for the message that says why
# A chain has this many particles for each so many unknowns: about 20 for each, for a covariance.
_PARTICLES, _UNKNOWNS = 256, 13


class Population(NamedTuple):
    """One chain's equally weighted particles."""

    z: np.ndarray  # [particle, unknown]
    log_likelihood: np.ndarray
    log_evidence: float  # rough


class Tempered(NamedTuple):
    """Where the chains ended."""

    particles: Particles
    ancestors: np.ndarray  # [chain, particle]: the index of each, a few temperatures ago
    log_evidence: np.ndarray  # [chain]
    beta: float  # 1, unless the time ran out

    @property
    def populations(self) -> list[Population]:
        """One for each chain."""
        runs = zip(*self.particles, self.log_evidence.tolist(), strict=True)
        return [Population(*run) for run in runs]


def search(
    target: Target, rng: np.random.Generator, chains: int = 4, particles: int | None = None
) -> list[Population]:
    """Independent searches of the whole prior, for a method that wants to know the modes."""
    count = particles or usual_particles(target.prior.size)
    return temper(MutationKernel(target, rng), chains, count).populations


def usual_particles(unknowns: int) -> int:
    """For each chain: enough to see the small modes, and to estimate a covariance."""
    return _PARTICLES * max(1, math.ceil(unknowns / _UNKNOWNS))


def temper(kernel: MutationKernel, chains: int, count: int) -> Tempered:
    """Carry `count` particles in each chain from the prior to the posterior."""
    target, rng = kernel.target, kernel.rng
    particles, evidence = _from_prior(target, chains, count, rng)
    betas = [0.0]
    parents: deque[np.ndarray] = deque(maxlen=_GENERATIONS)
    for stage in range(_MOST_TEMPERATURES):
        bold = stage >= _CAUTIOUS_TEMPERATURES and kernel.proposal_fits
        remaining, share = 1 - betas[-1], _BOLD_ESS_SHARE if bold else _ESS_SHARE
        increment = _next_increment(particles.log_likelihood, remaining, share)
        beta = 1.0 if increment == remaining else betas[-1] + increment
        betas.append(beta)
        log_weights = increment * particles.log_likelihood
        evidence += log_mean(log_weights)
        weights = normalised(log_weights)
        proposal = kernel.fit_proposal(particles, weights, beta)
        parents.append(resampled(weights, count, rng))
        particles = kernel.mutate(particles.picked(parents[-1]), proposal, beta)
        if beta == 1 and (wider := with_missed_modes(target, particles, rng)):
            # Either estimate can only have left some mass out, so the larger is the better.
            moved, evidence = wider[0], np.fmax(evidence, wider[1])
            kernel.proposed = []  # none of them lies in the new mode
            proposal = kernel.fit_proposal(moved, np.full(weights.shape, 1 / count), beta)
            particles = kernel.mutate(moved, proposal, beta)
        if beta == 1 and target.refine(particles.z):
            particles = target.at(particles.z)
        if beta == 1 or progress.out_of_time():
            return Tempered(particles, reduce(picked, parents), evidence, beta)
        progress.advance(1 - math.log(beta) / math.log(betas[1]))  # beta rises geometrically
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
            f"draws from the prior{target.where_impossible(batches[0].z[0, :_EXAMINED])}. Look for "
            "a scale or rate that is zero or negative there, or narrow the priors."
        )
    chosen = resampled(possible / possible.sum(axis=1, keepdims=True), count, rng)
    return reduce(Particles.joined, batches).picked(chosen), np.log(possible.mean(axis=1))


def _next_increment(log_likelihood: np.ndarray, remaining: float, share: float) -> float:
    """The rise in beta, at most `remaining`, that keeps this share of the effective size."""
    gaps = log_likelihood - log_likelihood.max(axis=1, keepdims=True)

    def kept(increment: float) -> float:
        weights = np.exp(increment * gaps)
        return effective_size(weights / weights.sum(axis=1, keepdims=True)).mean() / gaps.shape[1]

    if kept(remaining) >= share:
        return remaining
    scale = 1 / max(-float(np.median(gaps)), 1.0)
    low, high = min(scale / 100, remaining / 100), min(scale * 100, remaining)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if kept(middle) >= share else (low, middle)
    return low
