"""The evidence by bridge sampling, which tolerates a proposal that importance sampling would not.

With r = prior x likelihood / proposal at n1 posterior draws and n2 draws from the proposal, and
s = n1 / n2, the optimal estimate of Meng and Wong (1996) is the fixed point of

    Z = mean over the proposal's draws of r / (s r + Z)  /  mean over the others of 1 / (s r + Z).

Each chain gives its own estimate: ratios are [chain, draw], and results [chain].
"""

import math

import numpy as np

from switchray.sampling.mixture import components_for
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import log_mean

_ITERATIONS = 50  # each is cheap, so there is no test for convergence
_PROPOSAL_DRAWS = 2048  # for each chain
_INDEPENDENT_SHARE = 0.25  # what a Markov chain's draw is taken to be worth
_MOST_COMPONENTS = 6
_EM_ITERATIONS = 8


def bridge_estimate(
    at_posterior: np.ndarray, at_proposal: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """The log evidence, from log r at the two kinds of draws and a first `guess`."""
    odds = math.log(at_posterior.shape[1] / at_proposal.shape[1])
    for _ in range(_ITERATIONS):
        above = log_mean(at_proposal - np.logaddexp(odds + at_proposal, guess[:, None]))
        below = log_mean(-np.logaddexp(odds + at_posterior, guess[:, None]))
        guess = np.where(np.isfinite(above), above - below, guess)
    return guess


def log_evidence(target: Target, draws: Particles, rng: np.random.Generator) -> np.ndarray:
    """From posterior draws. Those that shape the proposal would bias it, so only half do."""
    chains, count, size = draws.z.shape
    shaping = draws.z[:, : count // 2].reshape(1, -1, size)
    points = shaping.shape[1]
    components = components_for(_INDEPENDENT_SHARE * points, size, _MOST_COMPONENTS)
    weights = np.full((1, points), 1 / points)
    mixture = fit_proposal(shaping, weights, components, rng, _EM_ITERATIONS)

    def log_ratios(particles: Particles) -> np.ndarray:
        proposal = mixture.log_density(particles.z.reshape(1, -1, size))
        return target.log_density(particles) - proposal.reshape(chains, -1)

    at_posterior = log_ratios(Particles(*(values[:, count // 2 :] for values in draws)))
    proposed = target.at(mixture.draw(chains * _PROPOSAL_DRAWS, rng).reshape(chains, -1, size))
    return bridge_estimate(at_posterior, log_ratios(proposed), np.median(at_posterior, axis=1))
