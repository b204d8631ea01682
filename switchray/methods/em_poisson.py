"""Rates that maximise the exact likelihood of Poisson events, with half an event as a prior."""

import numpy as np
from pydantic import Field

from switchray.data.dataset import Dataset
from switchray.errors import FitError, InputError
from switchray.methods.reaction_counts import em_newton, gaussian
from switchray.methods.reaction_counts.counts import EventProblem
from switchray.methods.reaction_counts.enumeration import ALTERNATIVE, SOLUTIONS
from switchray.methods.reaction_counts.feasibility import is_whole
from switchray.methods.reaction_counts.fitting import check_model, fit_events
from switchray.methods.reaction_counts.options import AscentOptions, EventOptions
from switchray.methods.reaction_counts.outcome import Outcome
from switchray.methods.reaction_counts.poisson import PoissonSteps, distinguishable
from switchray.methods.result import Fit
from switchray.spec.model import Model


class Options(EventOptions, AscentOptions):
    max_terms: int = Field(20_000_000, ge=1)  # combinations of events, over all intervals


def check(model: Model, options: Options) -> None:
    hidden = check_model(model, options).hidden
    if 8 * (2 * SOLUTIONS) ** hidden > options.max_terms:
        raise InputError(
            f"method: in {model.source} a change in counts leaves {hidden} event counts open, too "
            f"many for `em-poisson` to sum over; {ALTERNATIVE}."
        )


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    return fit_events(model, dataset, options, lambda problem: estimate(problem, options))


def estimate(problem: EventProblem, options: Options) -> Outcome:
    counts = problem.counts
    if not is_whole(counts.steps):
        raise FitError("`em-poisson` needs whole counts; give the counts themselves, or use `lla`.")
    start = problem.start()
    guess = gaussian.residuals(counts, start).events
    top = em_newton.climb(counts, PoissonSteps(problem, guess, options.max_terms), start, options)
    residuals = gaussian.residuals(counts, top.rates)
    return Outcome(
        top.rates,
        residuals,
        top.expectation.events,
        top.iterations,
        top.converged,
        "Poisson events",
        identifying=distinguishable(problem, top.rates),
        information=top.expectation.observed,
        from_spread=top.expectation.events - residuals.events,
        log_likelihood=float(top.expectation.log_likelihood),
        whole_events=True,
        reads_spread=problem.network.hidden > 0,
    )
