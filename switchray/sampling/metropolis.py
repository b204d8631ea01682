"""Metropolis-Hastings moves for all particles z[chain, particle, unknown] at once.

Each proposal, once `accepted`, leaves prior x likelihood^beta invariant: independence Metropolis
(Tierney 1994), preconditioned Crank-Nicolson or pCN (Cotter et al. 2013), a single-site random
walk, and Hamiltonian Monte Carlo (Neal 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from switchray.sampling.mixture import Mixture, by_component, choose
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import picked

_LOG_STEP_RANGE = (-2.5, 1.0)  # of a single-site step, relative to the particles' spread
_JITTER = (0.5, 1.5)  # of the leapfrog step, so that no trajectory keeps returning to its start


class Proposal(NamedTuple):
    """Where each particle would go."""

    particles: Particles
    log_correction: np.ndarray | float  # what the acceptance ratio has besides the target's


def independent(
    target: Target, now: Particles, mixture: Mixture, rng: np.random.Generator
) -> Proposal:
    """An independent draw from the mixture: it can reach any mode in one step."""
    z = mixture.draw(now.z.shape[1], rng)
    return Proposal(target.at(z), mixture.log_density(now.z) - mixture.log_density(z))


def crank_nicolson(
    target: Target, now: Particles, mixture: Mixture, angle: float, rng: np.random.Generator
) -> Proposal:
    """Part of the way to an independent draw from the particle's component: pCN.

    It is reversible for the mixture, so it is accepted like such a draw, only more often.
    """
    straight = mixture.transport.straightened(now.z)
    distances = mixture.distances(straight)
    components = choose(mixture.memberships(distances), rng.random(now.z.shape[:2]))
    distance = np.take_along_axis(distances, components[:, None], axis=1)[:, 0]
    total = mixture.degrees_of_freedom + now.z.shape[-1]
    stretch = np.sqrt(
        (mixture.degrees_of_freedom + distance) / rng.chisquare(total, distance.shape)
    )
    noise = rng.standard_normal(now.z.shape) * stretch[..., None]
    centre = picked(mixture.means, components)
    straight = centre + math.cos(angle) * (straight - centre)
    straight += math.sin(angle) * by_component(mixture.factors, components, noise)
    z = mixture.transport.restored(straight)
    return Proposal(target.at(z), mixture.log_density(now.z) - mixture.log_density(z))


def single_site(target: Target, now: Particles, rng: np.random.Generator) -> Proposal:
    """A step in one unknown, of any size up to about its spread among the particles.

    Particles that put their changes in different places share no covariance to step by.
    """
    shape, size = now.z.shape[:2], now.z.shape[2]
    chosen = rng.integers(size, size=(*shape, 1)) == np.arange(size)
    steps = np.exp(rng.uniform(*_LOG_STEP_RANGE, shape)) * rng.standard_normal(shape)
    return Proposal(target.at(now.z + chosen * steps[..., None] * now.z.std(axis=1)[:, None]), 0.0)


def hamiltonian(
    target: Target,
    now: Particles,
    mixture: Mixture,
    beta: float,
    step: float,
    leapfrogs: int,
    rng: np.random.Generator,
) -> Proposal:
    """Leapfrog steps along the gradient, in the metric of the particle's component."""
    straight = mixture.transport.straightened(now.z)
    before = mixture.memberships(mixture.distances(straight))
    components = choose(before, rng.random(now.z.shape[:2]))
    transposed = np.ascontiguousarray(mixture.factors.swapaxes(-1, -2))
    steps = step * rng.uniform(*_JITTER, (*components.shape, 1))
    first = momentum = rng.standard_normal(now.z.shape)

    def half_kick(z: np.ndarray) -> tuple[Particles, np.ndarray]:
        particles, gradient = target.with_gradient(z, beta)
        gradient = mixture.transport.straightened_gradient(z, gradient)
        return particles, steps / 2 * by_component(transposed, components, gradient)

    with np.errstate(all="ignore"):
        moved, kick = half_kick(now.z)
        for _ in range(leapfrogs):
            momentum = momentum + kick
            straight = straight + steps * by_component(mixture.factors, components, momentum)
            moved, kick = half_kick(mixture.transport.restored(straight))
            momentum = momentum + kick
        after = mixture.memberships(mixture.distances(straight))
        odds = np.take_along_axis(after / before, components[:, None], axis=1)[:, 0]
        return Proposal(moved, np.log(odds) + 0.5 * (first**2 - momentum**2).sum(axis=-1))


def accepted(
    target: Target, now: Particles, proposal: Proposal, beta: float, rng: np.random.Generator
) -> tuple[Particles, np.ndarray]:
    """The particles after the move, and which of them moved. NaN is a rejection."""
    new = proposal.particles
    with np.errstate(invalid="ignore", over="ignore"):
        gain = target.log_density(new, beta) - target.log_density(now, beta)
        moved = -rng.standard_exponential(gain.shape) < gain + proposal.log_correction
    z = np.where(moved[..., None], new.z, now.z)
    return Particles(z, np.where(moved, new.log_likelihood, now.log_likelihood)), moved
