"""The EM of Framba, Vinciotti and Wit, whose E-step is one extended Kalman update.

Each event count is G(Z) with Z ~ N(mu, mu); see `gamma_median`. The E-step linearises G and
conditions Z on the step, and the M-step has a closed form. Rates are (subject, rate).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from switchray import progress
from switchray.backend.kernels import Kernel
from switchray.methods.reaction_counts.counts import Counts
from switchray.methods.reaction_counts.gamma_median import linearise
from switchray.methods.reaction_counts.gaussian import maximise_q, whiten

AT_A_TIME = 100  # iterations in one compiled call, between which the time budget is checked


class Latent(NamedTuple):
    """The latent counts given the steps. Each array is (channel, subject, interval)."""

    mean: Array  # before the step is seen
    z: Array
    variance: Array
    events: Array


class Iterated(NamedTuple):
    """Where the iterations ended, with the events and the Q function there."""

    rates: Any
    iterations: Any
    change: Any  # of the log rates in the last iteration, summed
    events: Any
    q: Any


def expect(counts: Counts, rates: Array) -> Latent:
    """The E-step at these rates."""
    mean = counts.expected(rates)
    spread = jnp.sqrt(mean)
    centre, slope = linearise(mean)
    white = whiten(counts, centre, slope * spread)
    shift = spread * white.shift
    variance = mean * jnp.maximum(1 - white.leverage, 0.0)
    return Latent(mean, mean + shift, variance, centre + slope * shift)


def q_function(latent: Latent) -> Array:
    """The expected log-density of the latent counts."""
    safe = jnp.where(latent.mean > 0, latent.mean, 1.0)
    terms = jnp.log(2 * jnp.pi * safe) + ((latent.z - safe) ** 2 + latent.variance) / safe
    return -0.5 * jnp.where(latent.mean > 0, terms, 0.0).sum()


def _iterate(counts: Counts, start: Array, tolerance: Array, max_iterations: Array) -> Iterated:
    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rates, iterations, _ = state
        latent = expect(counts, rates)
        updated = maximise_q(counts, latent.mean, latent.z, latent.variance)
        return updated, iterations + 1, (jnp.abs(jnp.log(updated / rates)) * counts.split()).sum()

    rates, iterations, change = lax.while_loop(
        lambda state: (state[2] > tolerance) & (state[1] < max_iterations),
        step,
        (start, 0, jnp.inf),
    )
    latent = expect(counts, rates)
    return Iterated(rates, iterations, change, latent.events, q_function(latent))


_iterations = Kernel(_iterate)


def iterate(counts: Counts, rates: Any, tolerance: float, max_iterations: int) -> Iterated:
    """EM from these rates, until an iteration changes their logs by at most `tolerance` in all."""
    done = 0
    while True:
        end: Iterated = _iterations(counts, rates, tolerance, min(AT_A_TIME, max_iterations - done))
        rates, done = end.rates, done + int(end.iterations)
        progress.advance(done / max_iterations)
        if not end.change > tolerance or done >= max_iterations or progress.out_of_time():
            return end._replace(iterations=done)
