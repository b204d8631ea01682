"""The log evidence from posterior draws, by bridge sampling (Meng and Wong, 1996)."""

import numpy as np

from switchray.sampling.mixture import components_for
from switchray.sampling.proposal import fit_guide
from switchray.sampling.smc.rejuvenation import bridged
from switchray.sampling.target import Particles, Target

_PROPOSALS = 2048  # for each chain


def log_evidence(target: Target, draws: Particles, rng: np.random.Generator) -> np.ndarray:
    """One estimate for each chain. Draws that shaped the proposal would bias it, so half do."""
    chains, count, size = draws.z.shape
    shaping = draws.z[:, : count // 2].reshape(1, -1, size)
    points = shaping.shape[1]
    components = components_for(points / 4, size, most=6)
    mixture = fit_guide(shaping, np.full((1, points), 1 / points), components, rng, iterations=8)

    def log_ratios(particles: Particles) -> np.ndarray:
        proposal = mixture.log_density(particles.z.reshape(1, -1, size))
        return target.log_density(particles) - proposal.reshape(chains, -1)

    drawn = log_ratios(Particles(*(values[:, count // 2 :] for values in draws)))
    proposed = log_ratios(
        target.at(mixture.draw(chains * _PROPOSALS, rng).reshape(chains, -1, size))
    )
    return bridged(drawn, proposed, guess=np.median(drawn, axis=1))
