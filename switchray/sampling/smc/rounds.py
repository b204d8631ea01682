"""The sampler's outer loop: search and sample, with more particles each round, until trusted.

A round is one tempered search in each chain, followed by final samples from the cheapest of three
samplers that converges. An answer is trusted when its ESS and R-hat pass, and the independent
searches confirm its mode.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchray import progress
from switchray.sampling.diagnostics import MAX_RHAT, Convergence, convergence
from switchray.sampling.smc.importance import Sample, from_own_mixtures, from_shared_mixture
from switchray.sampling.smc.mutation import MutationKernel
from switchray.sampling.smc.rejuvenation import as_sample, rejuvenated
from switchray.sampling.smc.tempering import Tempered, temper
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import log_mean

GROWTH = 4  # of the particles, from round to round
_HOPELESS_RHAT = 1.1  # more draws of the same kind cannot mend this
_OTHER_MODE = 2.0  # a fall in log evidence that Monte Carlo error does not explain
_CONFIRMATIONS = 3  # searches, when not all of one round agree
_SEARCH_LEVEL = 0.9  # the quantile of a search's log-likelihood that must reach the draws' median
_SEARCH_SHARE = 0.8  # of a round's time, for the estimate of the time left


@dataclass(frozen=True)
class Settings:
    """What is asked of the sampler."""

    chains: int
    draws: int  # for each chain
    ess: float  # for every unknown
    particles: int  # for each chain, in the first round
    budget: int  # of likelihood calls
    gradients: bool | None


class Answer(NamedTuple):
    """A sample, with what is known of its quality."""

    sample: Sample
    convergence: Convergence
    reached: list[np.ndarray]  # for each round, which searches got to where the sample is
    particles: int  # of the last search
    lost_a_mode: bool  # another sample had clearly more evidence
    beta: float = 1.0  # less if the time ran out during the first search

    @property
    def confirmed(self) -> bool:
        """By all searches of a round; or by several, once a further round found nothing better."""
        *earlier, last = self.reached
        repeated = any(each.any() for each in earlier) and last.mean() >= 0.5
        enough = sum(each.sum() for each in self.reached) >= _CONFIRMATIONS
        return bool(last.all() or (repeated and enough))

    def converged(self, ess: float) -> bool:
        """Whether every unknown has this ESS and a small R-hat, in the best mode seen."""
        mixed = self.convergence.ess.min() >= ess and self.convergence.rhat.max() <= MAX_RHAT
        return bool(mixed) and not self.lost_a_mode


class _History:
    """All searches and samples so far. Each sample is judged by all that is known."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.searches: list[Particles] = []
        self._samples: list[tuple[Sample, Convergence]] = []
        self._log_evidence = -math.inf  # the highest of any sample

    def add(self, sample: Sample) -> Answer:
        x = self.target.prior.constrain(sample.particles.z)
        self._samples.append((sample, convergence(x, sample.ancestors)))
        answer = self._judged(*self._samples[-1])
        self._log_evidence = max(self._log_evidence, float(np.median(sample.log_evidence)))
        return answer

    def best(self, ess: float) -> Answer:
        def merit(answer: Answer) -> tuple[bool, bool, float]:
            least = np.nan_to_num(answer.convergence.ess.min())
            return answer.converged(ess), not answer.lost_a_mode, least

        return max((self._judged(*each) for each in self._samples), key=merit)

    def _judged(self, sample: Sample, diagnostics: Convergence) -> Answer:
        typical = np.median(sample.particles.log_likelihood) - 1e-6
        levels = (np.quantile(each.log_likelihood, _SEARCH_LEVEL, axis=1) for each in self.searches)
        return Answer(
            sample,
            diagnostics,
            [level >= typical for level in levels],
            self.searches[-1].z.shape[1],
            bool(log_mean(sample.log_evidence) < self._log_evidence - _OTHER_MODE),
        )


def sample_in_rounds(target: Target, settings: Settings, rng: np.random.Generator) -> Answer:
    """The first answer that passes, or the best one when the calls or the time run out."""
    last_call, count = target.calls + settings.budget, settings.particles
    history = _History(target)
    while True:
        kernel, first_call = MutationKernel(target, rng, settings.gradients), target.calls
        with progress.stage(f"tempering {count:,} particles", 0.0, _SEARCH_SHARE):
            tempered = temper(kernel, settings.chains, count)
        if progress.was_cut_short():
            return _unfinished(history, tempered, settings)
        history.searches.append(tempered.particles)
        search_calls = target.calls - first_call
        with progress.stage("final draws", _SEARCH_SHARE, 1.0):
            answer = _final_sample(kernel, tempered, history, settings, last_call)
        converged = answer.converged(settings.ess)
        if converged and answer.confirmed:
            return answer
        affordable = (last_call - target.calls) / search_calls
        # Where only the confirmation is lacking, more searches of the same size can give it.
        if affordable < (1 if converged else GROWTH) or progress.out_of_time():
            return history.best(settings.ess)
        count *= GROWTH if affordable >= GROWTH else 1


def _final_sample(
    kernel: MutationKernel,
    tempered: Tempered,
    history: _History,
    settings: Settings,
    last_call: int,
) -> Answer:
    """The first sample that converges, or else the last one tried."""
    for samples in _final_samplers(kernel, tempered, history.searches, settings):
        for sample in samples:
            answer = history.add(sample)
            over_budget = kernel.target.calls > last_call
            if answer.converged(settings.ess) or over_budget or progress.out_of_time():
                return answer
            if answer.convergence.rhat.max() > _HOPELESS_RHAT:
                break
    return answer


def _final_samplers(
    kernel: MutationKernel, tempered: Tempered, searches: list[Particles], settings: Settings
) -> Iterator[Iterator[Sample]]:
    """The cheapest first. The last always gives a sample."""
    draws, ess = settings.draws, settings.ess
    yield from_own_mixtures(kernel, tempered.particles, draws, ess)
    yield from_shared_mixture(kernel.target, searches, settings.chains, draws, ess, kernel.rng)
    yield rejuvenated(kernel, tempered, draws)


def _unfinished(history: _History, tempered: Tempered, settings: Settings) -> Answer:
    """After a search that the time cut short: an earlier round's answer, or else its particles."""
    if history.searches:
        return history.best(settings.ess)
    history.searches.append(tempered.particles)
    return history.add(as_sample(tempered, settings.draws))._replace(beta=tempered.beta)
