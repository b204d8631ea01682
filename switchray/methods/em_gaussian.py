"""Rates that maximise the Gaussian (Euler-Maruyama) likelihood, with half an event as a prior."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from switchray.backend.kernels import Kernel
from switchray.data.dataset import Dataset
from switchray.methods.reaction_counts import blocks, em_newton, gaussian
from switchray.methods.reaction_counts.counts import Counts, EventProblem
from switchray.methods.reaction_counts.fitting import check_model as check
from switchray.methods.reaction_counts.fitting import fit_events
from switchray.methods.reaction_counts.options import GaussianOptions, NewtonOptions
from switchray.methods.reaction_counts.outcome import Outcome
from switchray.methods.result import Fit
from switchray.spec.model import Model

__all__ = ["Options", "check", "fit"]


class Options(GaussianOptions, NewtonOptions):
    """Those of Gaussian steps and of the EM-Newton iterations."""


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    """The rates at the maximum, with sandwich standard errors."""
    return fit_events(model, dataset, options, lambda problem: estimate(problem, options))


def estimate(problem: EventProblem, options: NewtonOptions) -> Outcome:
    """Maximise by EM-Newton, from rates that share the observed changes equally."""
    counts = problem.counts
    optimum = em_newton.maximise(counts, partial(expect, counts), problem.start(), options)
    residuals = gaussian.residuals(counts, optimum.rates)
    return Outcome(
        optimum.rates,
        residuals,
        residuals.events,
        optimum.iterations,
        optimum.converged,
        "Gaussian steps",
        identifying=residuals.fisher,
        information=optimum.expectation.observed,
        excess=residuals.excess,
        from_spread=optimum.expectation.scores
        - (residuals.events - counts.expected(optimum.rates)),
    )


def _expectation(counts: Counts, rates: Array) -> em_newton.Expectation:
    mean = counts.expected(rates)
    spread = jnp.sqrt(mean)
    white = gaussian.whiten(counts, mean, spread)
    shift, leverage, overlap = white.shift, white.leverage, white.overlap
    events, variance = mean + spread * shift, mean * jnp.maximum(1 - leverage, 0.0)
    scores = spread * shift + (shift**2 - leverage) / 2
    gradient = counts.by_rate(scores)
    size = spread + shift
    curvature = gaussian.blocks_by_rate(counts, overlap * (size[:, None] * size - overlap / 2))
    return em_newton.Expectation(
        white.log_likelihood.sum(),
        gradient,
        curvature - blocks.diagonal_blocks(gradient),
        counts.by_rate(mean + (mean > 0) / 2),
        gaussian.maximise_q(counts, mean, events, variance, em_newton.PRIOR),
        events,
        scores,
    )


expect = Kernel(_expectation)
