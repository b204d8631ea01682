"""Tempered sequential Monte Carlo, in independent chains: the default method."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import Field

from switchray.data.dataset import Dataset
from switchray.errors import InputError
from switchray.methods.counts import over_counts
from switchray.methods.diagnostics import MAX_RHAT, family_ess, rhat
from switchray.methods.options import SamplerOptions
from switchray.methods.posterior import posterior_fit
from switchray.methods.requirements import require_priors, require_unknowns
from switchray.methods.result import Fit
from switchray.methods.tempering.finish import Sample, samples
from switchray.methods.tempering.mixing import Mixer
from switchray.methods.tempering.search import temper, usual_particles
from switchray.methods.tempering.target import Target
from switchray.methods.tempering.weights import log_mean
from switchray.models.guard import sharpen, with_accuracy
from switchray.models.problem import Problem
from switchray.models.space import PriorSpace
from switchray.spec.model import Model

_ESS = 1000
_GROWTH = 4  # of the particles, when the chains disagree
_OTHER_MODE_RHAT = 1.1  # more draws from the same mixtures cannot mend this
_OTHER_MODE_EVIDENCE = 1.5
_FAR_OUT = 5  # prior standard deviations


class Options(SamplerOptions):
    ess: float | None = Field(None, gt=0)  # by default 1,000, or half the stored draws if fewer
    particles: int | None = Field(None, ge=32, le=2**20)  # for each chain, at first
    budget: int | None = Field(None, ge=1)  # likelihood calls; by default it grows with the model
    gradients: bool | None = None  # gradient moves; by default only where they pay

    @property
    def wanted_ess(self) -> float:
        return self.ess or min(_ESS, self.chains * self.draws / 2)


class _Answer(NamedTuple):
    sample: Sample
    best_evidence: float  # of any chain so far
    particles: int

    @property
    def lost_a_mode(self) -> bool:
        return bool(log_mean(self.sample.log_evidence) < self.best_evidence - _OTHER_MODE_EVIDENCE)


def check(model: Model, options: Options) -> None:
    require_unknowns(model)
    require_priors(model, "smc")
    if options.wanted_ess > 0.8 * options.chains * options.draws:
        needed = math.ceil(2 * options.wanted_ess / options.chains)
        raise InputError(f"method.ess: so many need more stored draws; set `draws: {needed}`")


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    return over_counts(lambda model, rng: _fit(model, dataset, options, rng), model, dataset, rng)


def _fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    problem = Problem(model, dataset)
    space = PriorSpace(problem.layout)
    guarded = with_accuracy(
        problem,
        options.solver,
        space.to_x(space.draw(256, rng)),
        lambda problem: _sample(Target(problem, space), options, rng),
        lambda answer: space.to_x(answer.sample.particles.z),
    )
    answer = guarded.result
    (z, log_likelihood), families, evidence = answer.sample
    remedy = f"try `particles: {_GROWTH * answer.particles}` and a larger `budget`, or `nuts`"
    ess = partial(family_ess, families=families)
    fit = posterior_fit(
        guarded.problem,
        space.to_x(z),
        options,
        rng,
        ess,
        options.wanted_ess,
        log_likelihood,
        remedy,
    )
    if answer.lost_a_mode:
        fit.warnings.append(f"An earlier run found a better mode than these draws; {remedy}.")
    fit.warnings += guarded.warnings
    for unknown, score in zip(problem.unknowns, np.median(z, axis=(0, 1)), strict=True):
        if abs(score) > _FAR_OUT:
            fit.notes.append(f"The data pulls `{unknown.name}` far into the tail of its prior.")
    fit.metrics |= {
        "log_evidence": float(log_mean(evidence)),
        "log_evidence_se": float(evidence.std(ddof=1) / math.sqrt(len(evidence))),
        **guarded.problem.effort,
    }
    return fit


def _sample(target: Target, options: Options, rng: np.random.Generator) -> _Answer:
    """Sample until the diagnostics pass, with more particles each time, or the budget ends."""
    size = target.space.size
    last_call = target.calls + (options.budget or 1_000_000 + 30_000 * size**2)
    count, best = options.particles or usual_particles(size), -math.inf
    while True:
        first_call = target.calls
        mixer = Mixer(target, rng, options.gradients)
        tempered = temper(mixer, options.chains, count)
        if sharpen(target.problem, target.space.to_x(tempered.particles.z)):
            tempered = tempered._replace(particles=target.at(tempered.particles.z))
        search_calls = target.calls - first_call
        for sample in samples(mixer, tempered, options.draws, options.wanted_ess):
            answer = _Answer(sample, best, count)
            ess, worst_rhat = _worst_diagnostics(sample)
            if ess >= options.wanted_ess and worst_rhat <= MAX_RHAT and not answer.lost_a_mode:
                return answer
            if worst_rhat > _OTHER_MODE_RHAT or answer.lost_a_mode or target.calls > last_call:
                break
        if target.calls + _GROWTH * search_calls > last_call:
            return answer
        count, best = _GROWTH * count, max(best, float(sample.log_evidence.max()))


def _worst_diagnostics(sample: Sample) -> tuple[float, float]:
    unknowns = np.moveaxis(sample.particles.z, -1, 0)
    sizes = [family_ess(draws, sample.families) for draws in unknowns]
    return float(np.min(sizes)), float(np.max([rhat(draws) for draws in unknowns]))
