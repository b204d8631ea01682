"""Tempered sequential Monte Carlo, in independent chains: the default method."""

import math
from functools import partial

import numpy as np
from pydantic import Field

from switchray.data.dataset import Dataset
from switchray.errors import InputError
from switchray.likelihood.problem import Problem
from switchray.methods.bayesian.posterior import pooled_evidence, posterior_fit
from switchray.methods.bayesian.target import ModelTarget, sample_accurately
from switchray.methods.open_counts import over_counts
from switchray.methods.options import SamplerOptions
from switchray.methods.reporting import listed
from switchray.methods.requirements import require_priors, require_unknowns
from switchray.methods.result import Doubt, Fit
from switchray.sampling.diagnostics import family_ess
from switchray.sampling.smc.rounds import GROWTH, Answer, Goal, sample_until_sure
from switchray.sampling.smc.tempering import usual_particles
from switchray.spec.model import Model

_ESS = 1000
_STEPS = 2e9  # the default budget: about a minute for a small model
_QUICK = 0.05  # of the budget, for a first look at each count
_FAR_OUT = 5  # prior standard deviations


class Options(SamplerOptions):
    ess: float | None = Field(None, gt=0)  # by default 1,000, or half the stored draws if fewer
    particles: int | None = Field(None, ge=32, le=2**20)  # for each chain, at first
    budget: int | None = Field(None, ge=1)  # likelihood calls; by default it grows with the model
    gradients: bool | None = None  # gradient moves; by default only where they pay

    @property
    def wanted_ess(self) -> float:
        return self.ess or min(_ESS, self.chains * self.draws / 2)


def check(model: Model, options: Options) -> None:
    require_unknowns(model)
    require_priors(model, "smc")
    if options.wanted_ess > 0.8 * options.chains * options.draws:
        needed = math.ceil(2 * options.wanted_ess / options.chains)
        raise InputError(f"method.ess: so many need more stored draws; set `draws: {needed}`")


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    def fit_one(model: Model, rng: np.random.Generator, share: float = 1.0) -> Fit:
        return _fit(model, dataset, options, rng, share)

    return over_counts(fit_one, model, dataset, rng, quick=partial(fit_one, share=_QUICK))


def _fit(
    model: Model, dataset: Dataset, options: Options, rng: np.random.Generator, share: float
) -> Fit:
    target = ModelTarget(Problem(model, dataset))
    guarded = sample_accurately(
        target,
        options.solver,
        rng,
        lambda: sample_until_sure(target, _goal(target.likelihood, options, share), rng),
        lambda answer: answer.sample.particles.z,
    )
    answer, problem = guarded.result, guarded.problem
    (z, log_likelihood), families, evidence = answer.sample
    remedy = f"try `particles: {GROWTH * answer.particles}`, narrower priors, or `nuts`"
    ess = partial(family_ess, families=families)
    fit = posterior_fit(
        problem,
        target.prior.constrain(z),
        options,
        rng,
        ess,
        options.wanted_ess,
        log_likelihood,
        remedy,
    )
    fit.warn(Doubt.SEARCH, *(f"{doubt}; {remedy}." for doubt in _doubts(answer)))
    fit.warn(Doubt.SOLVER, *guarded.warnings)
    fit.notes += _notes_on_priors(problem, z)
    pooled = pooled_evidence(evidence)
    fit.evidence = pooled._replace(standard_error=math.inf) if _doubts(answer) else pooled
    fit.metrics |= target.effort
    return fit


def _goal(problem: Problem, options: Options, share: float) -> Goal:
    """With this share of the budget."""
    size = len(problem.unknowns)
    # In solver steps, with the sampler's own work counted as 200 of them.
    cost = problem.longest * problem.substeps * len(problem.dataset.series) + 200
    budget = int(max(_STEPS / cost, 100_000) * max(1, size / 10))
    return Goal(
        options.chains,
        options.draws,
        options.wanted_ess,
        options.particles or usual_particles(size),
        int(share * (options.budget or budget)),
        options.gradients,
    )


def _notes_on_priors(problem: Problem, z: np.ndarray) -> list[str]:
    names = np.array([unknown.name for unknown in problem.unknowns])
    centre, spread = np.median(z, axis=(0, 1)), z.std(axis=(0, 1))
    far_out = dict.fromkeys(names[np.abs(centre) > _FAR_OUT])
    notes = [f"The data pulls `{name}` far into the tail of its prior." for name in far_out]
    if unmoved := dict.fromkeys(names[(np.abs(centre) < 0.15) & (np.abs(spread - 1) < 0.07)]):
        named = listed(unmoved)
        notes.append(f"The data says next to nothing about {named}: the posterior is the prior.")
    return notes


def _doubts(answer: Answer) -> list[str]:
    if answer.lost_a_mode:
        return ["An earlier search found a better mode than these draws"]
    if answer.confirmed:
        return []
    reached = np.concatenate(answer.reached)
    return [
        f"Only {reached.sum()} of {len(reached)} independent searches found this mode, "
        "so a better one may be unfound"
    ]
