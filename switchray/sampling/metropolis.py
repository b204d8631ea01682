"""Metropolis proposals for all particles at once. Each leaves the tempered posterior invariant."""

import math
from typing import NamedTuple

import numpy as np

from switchray.sampling.mixture import Mixture, by_component, choose
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import picked


class Proposal(NamedTuple):
    particles: Particles
    log_correction: np.ndarray | float  # what the acceptance ratio has besides the target's


def independent(
    target: Target, now: Particles, mixture: Mixture, rng: np.random.Generator
) -> Proposal:
    """A fresh draw from the mixture: it can reach any mode in one step."""
    z = mixture.draw(now.z.shape[1], rng)
    return Proposal(target.at(z), mixture.log_density(now.z) - mixture.log_density(z))


def autoregressive(
    target: Target, now: Particles, mixture: Mixture, angle: float, rng: np.random.Generator
) -> Proposal:
    """Part of the way to a fresh draw from the particle's component (Crank-Nicolson).

    It is reversible for the mixture, so it is accepted like a fresh draw, only more often.
    """
    straight = mixture.bend.straightened(now.z)
    distances = mixture.distances(straight)
    components = choose(mixture.memberships(distances), rng.random(now.z.shape[:2]))
    distance = np.take_along_axis(distances, components[:, None], axis=1)[:, 0]
    total = mixture.freedom + now.z.shape[-1]
    stretch = np.sqrt((mixture.freedom + distance) / rng.chisquare(total, distance.shape))
    noise = rng.standard_normal(now.z.shape) * stretch[..., None]
    centre = picked(mixture.means, components)
    straight = centre + math.cos(angle) * (straight - centre)
    straight += math.sin(angle) * by_component(mixture.factors, components, noise)
    z = mixture.bend.restored(straight)
    return Proposal(target.at(z), mixture.log_density(now.z) - mixture.log_density(z))


def one_unknown(target: Target, now: Particles, rng: np.random.Generator) -> Proposal:
    """A step in one unknown, of any size up to about its spread among the particles.

    Particles that put their changes in different places share no covariance to step by.
    """
    shape, size = now.z.shape[:2], now.z.shape[2]
    chosen = rng.integers(size, size=(*shape, 1)) == np.arange(size)
    steps = np.exp(rng.uniform(-2.5, 1.0, shape)) * rng.standard_normal(shape)
    return Proposal(target.at(now.z + chosen * steps[..., None] * now.z.std(axis=1)[:, None]), 0.0)


def hamiltonian(
    target: Target,
    now: Particles,
    mixture: Mixture,
    heat: float,
    step: float,
    leaps: int,
    rng: np.random.Generator,
) -> Proposal:
    """Leapfrog steps along the gradient, in the metric of the particle's component."""
    straight = mixture.bend.straightened(now.z)
    before = mixture.memberships(mixture.distances(straight))
    components = choose(before, rng.random(now.z.shape[:2]))
    transposed = np.ascontiguousarray(mixture.factors.swapaxes(-1, -2))
    steps = step * rng.uniform(0.5, 1.5, (*components.shape, 1))
    first = momentum = rng.standard_normal(now.z.shape)

    def half_kick(z: np.ndarray) -> tuple[Particles, np.ndarray]:
        particles, gradient = target.with_gradient(z, heat)
        gradient = mixture.bend.straightened_gradient(z, gradient)
        return particles, steps / 2 * by_component(transposed, components, gradient)

    with np.errstate(all="ignore"):
        moved, kick = half_kick(now.z)
        for _ in range(leaps):
            momentum = momentum + kick
            straight = straight + steps * by_component(mixture.factors, components, momentum)
            moved, kick = half_kick(mixture.bend.restored(straight))
            momentum = momentum + kick
        after = mixture.memberships(mixture.distances(straight))
        odds = np.take_along_axis(after / before, components[:, None], axis=1)[:, 0]
        return Proposal(moved, np.log(odds) + 0.5 * (first**2 - momentum**2).sum(axis=-1))


def accepted(
    target: Target, now: Particles, proposal: Proposal, heat: float, rng: np.random.Generator
) -> tuple[Particles, np.ndarray]:
    """The particles after the move, and which of them moved. NaN is a rejection."""
    new = proposal.particles
    with np.errstate(invalid="ignore", over="ignore"):
        gain = target.log_density(new, heat) - target.log_density(now, heat)
        moved = -rng.standard_exponential(gain.shape) < gain + proposal.log_correction
    z = np.where(moved[..., None], new.z, now.z)
    return Particles(z, np.where(moved, new.log_likelihood, now.log_likelihood)), moved
