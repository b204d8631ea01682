"""The final draws by MCMC rejuvenation, where no mixture is good enough for importance sampling.

The search's particles are mutated further at beta = 1 (the move of Gilks and Berzuini 2001), and
bridge sampling gives the evidence. Draws are z[chain, draw, unknown].
"""

from collections.abc import Iterator

import numpy as np

from switchray.sampling.bridge import bridge_estimate
from switchray.sampling.mixture import components_for
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.smc.importance import Sample, log_weights, weighted_draws
from switchray.sampling.smc.mutation import MutationKernel
from switchray.sampling.smc.tempering import Tempered
from switchray.sampling.weights import picked

_REPEATS = (1, 2, 4, 6, 8)  # of the mutation, between looks at the diagnostics
_PARTICLES_PER_POINT = 3  # correlated particles that are worth one independent point
_MOST_COMPONENTS = 8
_EM_ITERATIONS = 6
_BRIDGE_DRAWS = 4  # from the mixture, for each particle: they are the cheaper kind


def rejuvenated(kernel: MutationKernel, tempered: Tempered, draws: int) -> Iterator[Sample]:
    """Samples that have been moved ever longer."""
    target, rng, (chains, count, size) = kernel.target, kernel.rng, tempered.particles.z.shape
    total = max(count, draws)
    particles, ancestors, _ = as_sample(tempered, total)
    kept = _evenly(chains, total, draws)
    weights = np.full((chains, total), 1 / total)
    components = components_for(count / _PARTICLES_PER_POINT, size, _MOST_COMPONENTS)
    for repeats in _REPEATS:
        mixture = fit_proposal(particles.z, weights, components, rng, _EM_ITERATIONS)
        for _ in range(repeats):
            particles = kernel.mutate(particles, mixture, 1.0)
        evidence = bridge_estimate(
            log_weights(target, mixture, particles),
            weighted_draws(target, mixture, _BRIDGE_DRAWS * total, rng).log_weights,
            tempered.log_evidence,
        )
        yield Sample(particles.picked(kept), picked(ancestors, kept), evidence)


def as_sample(tempered: Tempered, draws: int) -> Sample:
    """The search's particles as they stand, thinned or repeated to so many draws."""
    particles, ancestors, evidence, beta = tempered
    chosen = _evenly(len(ancestors), ancestors.shape[1], draws)
    evidence = evidence if beta == 1 else np.full_like(evidence, np.nan)
    return Sample(particles.picked(chosen), picked(ancestors, chosen), evidence)


def _evenly(chains: int, available: int, wanted: int) -> np.ndarray:
    """Indices [chain, wanted], spread evenly."""
    return np.tile(np.arange(wanted) * available // wanted, (chains, 1))
