"""The local linear approximation: generalised least squares of the changes in counts."""

import numpy as np

from switchray.data.dataset import Dataset
from switchray.methods.reaction_counts import gaussian, least_squares
from switchray.methods.reaction_counts.counts import EventProblem
from switchray.methods.reaction_counts.fitting import check_model as check
from switchray.methods.reaction_counts.fitting import fit_events
from switchray.methods.reaction_counts.options import GaussianOptions as Options
from switchray.methods.reaction_counts.outcome import Outcome
from switchray.methods.result import Fit
from switchray.spec.model import Model

__all__ = ["Options", "check", "fit"]


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    """The least-squares rates, with their standard errors."""
    return fit_events(model, dataset, options, estimate)


def estimate(problem: EventProblem) -> Outcome:
    """Solve by iteratively reweighted least squares."""
    rates, solved = least_squares.reweighted(problem.counts, problem.start(), problem.bounds)
    residuals = gaussian.residuals(problem.counts, rates)
    return Outcome(
        rates,
        residuals,
        residuals.events,
        least_squares.PASSES,
        bool(solved),
        "Gaussian steps at the least-squares rates",
        identifying=residuals.from_means,
        information=residuals.from_means,
        # With the events known this is the Poisson maximum, whose errors suit the log scale.
        linear=problem.network.hidden > 0 or problem.counts.noise is not None,
        reads_spread=False,
    )
