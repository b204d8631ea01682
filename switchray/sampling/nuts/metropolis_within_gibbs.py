"""Metropolis moves between transitions, for what gradients cannot cross: jumps and valleys."""

from dataclasses import dataclass

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.sampling import metropolis
from switchray.sampling.mixture import Mixture
from switchray.sampling.relocation import Movable, relocated
from switchray.sampling.target import Particles, Target

_WALKS = 2  # for each unknown that only Metropolis moves


def smooth_unknowns(problem: Problem) -> np.ndarray:
    """False where the likelihood jumps: at such times, and at the parameters of their priors."""
    model = problem.model
    names = {problem.unknowns[index].name for index in problem.jumps}
    for name in reversed(model.estimated):  # a prior's parents come before it
        if name in names and (prior := model.parameters[name].prior):
            names |= model.regimes[0].names(prior)
    return np.array([unknown.name not in names for unknown in problem.unknowns], bool)


@dataclass(frozen=True)
class Hops:
    target: Target
    smooth: np.ndarray
    mixture: Mixture | None  # over every mode that a search saw
    schedules: list[Movable]

    def __call__(self, now: Particles, rng: np.random.Generator) -> Particles:
        """The chains [chain, ...] after one round of moves."""
        now = Particles(now.z[None], now.log_likelihood[None])  # the moves' own first axis

        def move(proposal: metropolis.Proposal) -> Particles:
            return metropolis.accepted(self.target, now, proposal, 1.0, rng)[0]

        for unknown in np.flatnonzero(~self.smooth).repeat(_WALKS).tolist():
            now = move(self._walk(now, unknown, rng))
        for schedule in self.schedules:
            now = move(relocated(self.target, now, schedule, rng))
        if self.mixture:
            now = move(metropolis.independent(self.target, now, self.mixture, rng))
        return Particles(now.z[0], now.log_likelihood[0])

    def _walk(self, now: Particles, unknown: int, rng: np.random.Generator) -> metropolis.Proposal:
        """Mostly about as far as some mode is wide, and now and then as far as the prior is."""
        shape = now.log_likelihood.shape
        scales = 10 ** rng.uniform(-3, 0, shape)
        if self.mixture:
            widths = np.linalg.norm(self.mixture.factors[0, :, unknown], axis=-1)
            near = rng.choice(widths, shape, p=self.mixture.shares[0]) * rng.uniform(1, 4, shape)
            scales = np.where(rng.random(shape) < 0.8, near, np.sqrt(scales))
        z = now.z.copy()
        z[..., unknown] += scales * rng.standard_normal(shape)
        return metropolis.Proposal(self.target.at(z), 0.0)
