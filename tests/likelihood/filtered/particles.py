"""Bootstrap particle filters in NumPy, which share no code with the Gaussian filter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp


class Process(NamedTuple):
    """A hidden process with rows at times 1, 2, ...; states are arrays [state, particle]."""

    start: Callable  # (particles, rng) -> states at time 0
    move: Callable  # (states, time left, rng) -> states one unit of time later
    measured: Callable  # states -> a frozen SciPy distribution

    def simulated(self, rows, rng):
        states, y = self.start(1, rng), []
        for time in range(rows):
            states = self.move(states, time, rng)
            y.append(np.ravel(self.measured(states).rvs(random_state=rng))[0])
        return np.array(y, float)

    def filtered(self, y, particles, rng, limit=-np.inf):
        """The log-likelihood and the filtered means [row, state]; y may be censored below."""
        states, total, means = self.start(particles, rng), 0.0, []
        for time, value in enumerate(y):
            states = self.move(states, time, rng)
            if not np.isnan(value):
                measured = self.measured(states)
                score = measured.logpmf if hasattr(measured, "pmf") else measured.logpdf
                score = measured.logcdf if value <= limit else score
                log_weights = np.nan_to_num(score(value), nan=-np.inf)
                total += logsumexp(log_weights) - np.log(particles)
                edges = np.cumsum(np.exp(log_weights - logsumexp(log_weights)))
                evenly = (np.arange(particles) + rng.random()) / particles
                states = states[:, np.searchsorted(edges, evenly).clip(max=particles - 1)]
            means.append(states.mean(axis=1))
        return total, np.array(means)


def autoregression(measured, phi, q, size=1):
    """Independent stationary AR(1) states."""
    return Process(
        lambda n, rng: rng.normal(0, np.sqrt(q / (1 - phi**2)), (size, n)),
        lambda x, _, rng: phi * x + rng.normal(0, np.sqrt(q), x.shape),
        lambda x: measured(*x),
    )


def epidemic(measured, population, infected, beta, gamma):
    """Gillespie's exact SIR process. The states are S, I and the last day's infections."""

    def move(states, _, rng):
        s, i = states[0].copy(), states[1].copy()
        clock, going = np.zeros(len(s)), np.flatnonzero(i > 0)
        while len(going):
            infection = beta * s[going] / population
            clock[going] += rng.exponential(size=len(going)) / ((infection + gamma) * i[going])
            infects = rng.random(len(going)) * (infection + gamma) < infection
            happens = clock[going] < 1
            s[going] -= happens & infects
            i[going] += happens * (2 * infects - 1)
            going = going[happens & (i[going] > 0)]
        return np.array([s, i, states[0] - s])

    first = np.array([[population - infected], [infected], [0]])
    return Process(lambda n, _: first.repeat(n, axis=1), move, lambda x: measured(*x))


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))
