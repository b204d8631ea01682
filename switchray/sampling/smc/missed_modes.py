"""Bringing the particles to a mode that tempering missed, once the target has pointed it out.

A small population grows around the new points by random-walk Metropolis. The particles then make
independence Metropolis moves (Tierney 1994) from a proposal that is half theirs and half that
population's, and so settle in each mode by its posterior mass. Particles are
z[chain, particle, unknown].
"""

import numpy as np

from switchray.sampling import metropolis
from switchray.sampling.mixture import Mixture, components_for
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.target import Particles, Target

BETTER = 2.0  # in log-likelihood, over a chain's best particle: more than polishing that gains
_NEGLIGIBLE = 8.0  # below the best of all: such a point's mode could be 1,000 times wider
_POPULATION = 256
_SWEEPS = 6  # over all unknowns; a well-scaled step forgets its start in about 4
_STEP_LADDER = 4.0 ** -np.arange(12)  # in the prior's standard deviations
_STEP_DROP = 2.0  # of the log density: two standard deviations of a Gaussian, near the best step
_JUMPS = 8  # each takes up to half of the particles across, which leaves under 1% behind
_MOST_COMPONENTS = 4


def with_missed_modes(
    target: Target, particles: Particles, rng: np.random.Generator
) -> Particles | None:
    """The posterior's particles with those modes included; None if the target knows of none.

    It looks from the chain that did worst. From the best, it would hand that chain's mode to the
    others, whose agreement would then confirm nothing.
    """
    tops = particles.log_likelihood.max(axis=1)
    worst = tops.argmin()
    found = target.at(target.scan(particles.z[worst, particles.log_likelihood[worst].argmax()]))
    best = found.log_likelihood.max(initial=-np.inf)
    if best < max(tops[worst] + BETTER, tops.max() - _NEGLIGIBLE):
        return None
    notable = np.flatnonzero(found.log_likelihood > best - _NEGLIGIBLE)
    population = _grown(target, Particles(*(each[notable] for each in found)), rng)
    own, new = _proposal(particles.z, rng), _proposal(population.z, rng)
    for _ in range(_JUMPS):
        particles = _jumped(target, particles, own, new, rng)
    return particles


def _grown(target: Target, seeds: Particles, rng: np.random.Generator) -> Particles:
    """One chain's particles around seeds[seed, unknown], after steps in one unknown at a time."""
    chosen = np.arange(_POPULATION) % len(seeds.z)
    steps = _step_sizes(target, seeds)[chosen]
    now = Particles(seeds.z[None, chosen], seeds.log_likelihood[None, chosen])
    for unknown in np.tile(np.arange(target.prior.size), _SWEEPS):
        z = now.z.copy()
        z[0, :, unknown] += steps[:, unknown] * rng.standard_normal(_POPULATION)
        now, _ = metropolis.accepted(target, now, metropolis.Proposal(target.at(z), 0.0), 1.0, rng)
    return now


def _step_sizes(target: Target, seeds: Particles) -> np.ndarray:
    """[seed, unknown]: the longest step, one way or the other, that loses little density."""
    ladder = np.outer(_STEP_LADDER, [1, -1]).ravel()
    offsets = ladder[:, None, None] * np.eye(target.prior.size)  # [step, unknown, unknown]
    around = target.log_density(target.at(seeds.z[:, None, None] + offsets))
    near = around > target.log_density(seeds)[:, None, None] - _STEP_DROP
    return np.where(near, np.abs(ladder)[:, None], _STEP_LADDER[-1]).max(axis=1)


def _proposal(z: np.ndarray, rng: np.random.Generator) -> Mixture:
    chains, count, size = z.shape
    components = components_for(count / 2, size, _MOST_COMPONENTS)
    return fit_proposal(z, np.full((chains, count), 1 / count), components, rng)


def _jumped(
    target: Target, now: Particles, own: Mixture, new: Mixture, rng: np.random.Generator
) -> Particles:
    """After one move from the even mixture of each chain's `own` proposal and the `new` one."""
    chains, count, size = now.z.shape

    def log_density(z: np.ndarray) -> np.ndarray:
        shared = new.log_density(z.reshape(1, -1, size)).reshape(chains, count)
        return np.logaddexp(own.log_density(z), shared)

    elsewhere = new.draw(chains * count, rng).reshape(now.z.shape)
    z = np.where(rng.random((chains, count, 1)) < 0.5, own.draw(count, rng), elsewhere)
    proposal = metropolis.Proposal(target.at(z), log_density(now.z) - log_density(z))
    return metropolis.accepted(target, now, proposal, 1.0, rng)[0]
