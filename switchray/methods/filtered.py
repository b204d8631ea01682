"""What a fit of a filtered model gains, whatever its method: hidden states and regimes."""

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.methods.options import LikelihoodOptions
from switchray.methods.result import Fit, Variable
from switchray.prediction import smoothing


def add_filter_results(
    fit: Fit, problem: Problem, x: np.ndarray, options: LikelihoodOptions, rng: np.random.Generator
) -> None:
    """From draws x[draw, unknown]. A point estimate is one draw."""
    model = problem.model
    fit.coords |= {"state": list(model.states), "other_state": list(model.states)}
    if len(model.regimes) > 1:
        fit.coords["regime"] = [regime.name for regime in model.regimes]
    if options.predictions != "none":
        smoothed = smoothing.smooth(problem, smoothing.thinned(problem, x))
        if states := smoothing.state_variables(problem, smoothed, rng):
            fit.add_groups({"states": {name: Variable(*each) for name, each in states.items()}})
