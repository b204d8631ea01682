"""Searching and sampling, with more particles each round, until the answer can be trusted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchray.sampling.diagnostics import MAX_RHAT, family_ess, rhat
from switchray.sampling.smc.importance import Sample, from_own_mixtures, from_shared_mixture
from switchray.sampling.smc.mutation import Mixer
from switchray.sampling.smc.rejuvenation import by_moves
from switchray.sampling.smc.tempering import Tempered, temper
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import log_mean

GROWTH = 4  # of the particles, from round to round
_HOPELESS_RHAT = 1.1  # more draws of the same kind cannot mend this
_OTHER_MODE = 2.0  # in log evidence
_CONFIRMATIONS = 3


@dataclass(frozen=True)
class Goal:
    chains: int
    draws: int
    ess: float
    particles: int
    budget: int
    gradients: bool | None


class Answer(NamedTuple):
    sample: Sample
    ess: float  # of the worst unknown
    rhat: float
    reached: list[np.ndarray]  # for each round, which searches got to where the sample is
    particles: int
    lost_a_mode: bool  # an earlier sample had clearly more evidence

    @property
    def confirmed(self) -> bool:
        """By all searches of a round; or by several, once a further round found nothing better."""
        *earlier, last = self.reached
        repeated = any(each.any() for each in earlier) and last.mean() >= 0.5
        enough = sum(each.sum() for each in self.reached) >= _CONFIRMATIONS
        return bool(last.all() or (repeated and enough))

    def converged(self, goal: Goal) -> bool:
        return self.ess >= goal.ess and self.rhat <= MAX_RHAT and not self.lost_a_mode


def sample_until_sure(target: Target, goal: Goal, rng: np.random.Generator) -> Answer:
    """The first answer that passes, or the best one when the budget of likelihood calls ends."""
    last_call, count = target.calls + goal.budget, goal.particles
    searches: list[Particles] = []
    evidence = -math.inf
    while True:
        mixer, first_call = Mixer(target, rng, goal.gradients), target.calls
        tempered = temper(mixer, goal.chains, count)
        searches.append(tempered.particles)
        search_calls = target.calls - first_call

        answers = []
        for samples in _ways_to_sample(mixer, tempered, searches, goal):
            for sample in samples:
                answers.append(_judged(target, sample, searches, evidence))
                evidence = max(evidence, float(np.median(sample.log_evidence)))
                if answers[-1].converged(goal) or answers[-1].rhat > _HOPELESS_RHAT:
                    break
                if target.calls > last_call:
                    break
            if answers and (answers[-1].converged(goal) or target.calls > last_call):
                break
        if answers[-1].converged(goal) and answers[-1].confirmed:
            return answers[-1]
        affordable = (last_call - target.calls) / search_calls
        # Where only the confirmation is lacking, more searches of the same size can give it.
        if affordable < (1 if answers[-1].converged(goal) else GROWTH):
            return max(
                answers, key=lambda each: (each.converged(goal), not each.lost_a_mode, each.ess)
            )
        count *= GROWTH if affordable >= GROWTH else 1


def _ways_to_sample(
    mixer: Mixer, tempered: Tempered, searches: list[Particles], goal: Goal
) -> Iterator[Iterator[Sample]]:
    target, rng = mixer.target, mixer.rng
    yield from_own_mixtures(mixer, tempered.particles, goal.draws, goal.ess)
    yield from_shared_mixture(target, searches, goal.chains, goal.draws, goal.ess, rng)
    yield by_moves(mixer, tempered, goal.draws)


def _judged(
    target: Target, sample: Sample, searches: list[Particles], earlier_evidence: float
) -> Answer:
    unknowns = np.moveaxis(target.prior.constrain(sample.particles.z), -1, 0)
    typical = np.quantile(sample.particles.log_likelihood, 0.5)
    return Answer(
        sample,
        float(np.min([family_ess(draws, sample.families) for draws in unknowns])),
        float(np.max([rhat(draws) for draws in unknowns])),
        [np.quantile(each.log_likelihood, 0.9, axis=1) >= typical - 1e-6 for each in searches],
        searches[-1].z.shape[1],
        bool(log_mean(sample.log_evidence) < earlier_evidence - _OTHER_MODE),
    )
