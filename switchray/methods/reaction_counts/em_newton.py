"""EM that turns into Newton's method as it nears the maximum.

An EM step is about the gradient over the complete-data information, and a Newton step is the
gradient over the observed information. Each success shifts the weight towards the latter and
each failure back, so the objective never falls and confounded rates cost few steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from switchray.backend.kernels import Kernel
from switchray.methods.reaction_counts import blocks
from switchray.methods.reaction_counts.counts import Counts
from switchray.methods.reaction_counts.options import AscentOptions

PRIOR = 0.5  # events: the objective is the log-likelihood plus this times the sum of log rates
LONGEST_STEP = 1.0  # in a log rate


class Expectation(NamedTuple):
    """An E-step's results. Derivatives are contributions (see `blocks`), in the log rates."""

    log_likelihood: Any
    gradient: Any
    observed: Any  # information (subject, rate, rate)
    complete: Any  # information (subject, rate), were the events known
    updated: Any  # the M-step's rates
    events: Any  # (channel, subject, interval)
    scores: Any  # the same: the terms of the gradient


class Summit(NamedTuple):
    rates: np.ndarray
    expectation: Expectation
    iterations: int
    converged: bool


def climb(
    counts: Counts,
    expect: Callable[[np.ndarray], Expectation],
    rates: np.ndarray,
    options: AscentOptions,
) -> Summit:
    weights = counts.split()

    def objective(rates: np.ndarray, expectation: Expectation) -> float:
        return float(expectation.log_likelihood + PRIOR * (weights * np.log(rates)).sum())

    here, caution = expect(rates), 1.0  # the weight of the complete-data information
    limits = counts._replace(steps=None, exposure=None, noise=None, change=None, rate_of=None)
    for iteration in range(options.max_iterations):
        trial, newton = _steps(limits, rates, here[1:4], np.array([caution, 0.0]))
        if (weights * np.abs(np.log(newton / rates))).sum() <= options.tolerance:
            return Summit(rates, here, iteration, True)
        if plain := caution >= 1 or not np.isfinite(trial).all():
            trial = here.updated
        there, height = expect(trial), objective(rates, here)
        if plain or objective(trial, there) >= height - 1e-12 * (1 + abs(height)):
            rates, here = trial, there
            caution = min(4 * caution, 1.0) if plain and caution < 1 else caution / 4
        else:
            caution = min(16 * caution, 1.0)
    return Summit(rates, here, options.max_iterations, False)


def _step(counts: Counts, rates: Array, derivatives: tuple[Array, ...], caution: Array) -> Array:
    gradient, observed, complete = derivatives
    gradient += PRIOR * counts.split()
    pull = counts.pool(gradient)
    held = ((rates <= counts.lower) & (pull <= 0)) | ((rates >= counts.upper) & (pull >= 0))
    information = (1 - caution) * observed + caution * blocks.diagonal_blocks(complete)
    step = blocks.invert(information, ~held, counts.shared).solve(gradient)
    step /= jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1.0)
    return jnp.clip(rates * jnp.exp(step), counts.lower, counts.upper)


_steps = Kernel(jax.vmap(_step, (None, None, None, 0)))
