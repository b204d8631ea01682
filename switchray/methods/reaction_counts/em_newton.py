"""EM that turns into Newton's method as it nears the maximum.

An EM step is about the gradient over the complete-data information, and a Newton step is the
gradient over the observed information. Each success shifts the weight towards the latter and
each failure back, as Marquardt's (1963) damping does, so the objective never falls and confounded
rates cost few steps. Rates are (subject, rate); see `blocks`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from switchray import progress
from switchray.backend.kernels import Kernel
from switchray.methods.reaction_counts import blocks
from switchray.methods.reaction_counts.counts import Counts
from switchray.methods.reaction_counts.options import NewtonOptions

PRIOR = 0.5  # events: the objective is the log-likelihood plus this times the sum of log rates
LONGEST_STEP = 1.0  # in a log rate; the quadratic model is not trusted beyond a factor of e
DAMPING_FACTOR = 4.0  # a success divides the damping by this, and a failure multiplies it twice


class Expectation(NamedTuple):
    """An E-step's results. Derivatives are contributions (see `blocks`), in the log rates."""

    log_likelihood: Any
    gradient: Any
    observed: Any  # information (subject, rate, rate)
    complete: Any  # information (subject, rate), were the events known
    updated: Any  # the M-step's rates
    events: Any  # (channel, subject, interval)
    scores: Any  # the same: the terms of the gradient


class Optimum(NamedTuple):
    """The rates (subject, rate) at which the iterations ended, with the E-step there."""

    rates: np.ndarray
    expectation: Expectation
    iterations: int
    converged: bool


def maximise(
    counts: Counts,
    expect: Callable[[np.ndarray], Expectation],
    rates: np.ndarray,
    options: NewtonOptions,
) -> Optimum:
    """Maximise the penalised log-likelihood from these rates; `expect` is the E-step."""
    weights = counts.split()

    def objective(rates: np.ndarray, expectation: Expectation) -> float:
        return float(expectation.log_likelihood + PRIOR * (weights * np.log(rates)).sum())

    here, damping = expect(rates), 1.0  # the weight of the complete-data information
    limits = counts._replace(steps=None, exposure=None, noise=None, change=None, rate_of=None)
    for iteration in range(options.max_iterations):
        trial, newton = _steps(limits, rates, here[1:4], np.array([damping, 0.0]))
        if (weights * np.abs(np.log(newton / rates))).sum() <= options.tolerance:
            return Optimum(rates, here, iteration, True)
        progress.advance(iteration / options.max_iterations)
        if progress.out_of_time():
            return Optimum(rates, here, iteration, False)
        if plain := damping >= 1 or not np.isfinite(trial).all():
            trial = here.updated
        there, value = expect(trial), objective(rates, here)
        if plain or objective(trial, there) >= value - 1e-12 * (1 + abs(value)):
            rates, here = trial, there
            newton_failed = plain and damping < 1
            damping = (
                min(DAMPING_FACTOR * damping, 1.0) if newton_failed else damping / DAMPING_FACTOR
            )
        else:
            damping = min(DAMPING_FACTOR**2 * damping, 1.0)
    return Optimum(rates, here, options.max_iterations, False)


def _step(counts: Counts, rates: Array, derivatives: tuple[Array, ...], damping: Array) -> Array:
    """The rates after one damped Newton step in their logs, within their bounds."""
    gradient, observed, complete = derivatives
    gradient += PRIOR * counts.split()
    pooled = counts.pool(gradient)
    held = ((rates <= counts.lower) & (pooled <= 0)) | ((rates >= counts.upper) & (pooled >= 0))
    information = (1 - damping) * observed + damping * blocks.diagonal_blocks(complete)
    step = blocks.invert(information, ~held, counts.shared).solve(gradient)
    step /= jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1.0)
    return jnp.clip(rates * jnp.exp(step), counts.lower, counts.upper)


_steps = Kernel(jax.vmap(_step, (None, None, None, 0)))
