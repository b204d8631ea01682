"""What a sampler sees of a posterior: a prior, a log-likelihood, and a few hints.

Samplers work on z, in which the prior is standard normal and restricted to an allowed region.
The likelihood takes the parameters x = prior.constrain(z). The tempered posterior at the inverse
temperature beta has the density prior(z) likelihood(x)^beta. Both z and x are [..., unknown].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from switchray.sampling.weights import picked


class Prior(Protocol):
    """A prior as a transform of standard normal variables."""

    size: int  # the number of unknowns

    @property
    def log_mass(self) -> float:
        """The log probability of the allowed region under the standard normal."""

    def constrain(self, z: np.ndarray) -> np.ndarray:
        """x[..., unknown] from z[..., unknown]."""

    def allowed(self, x: np.ndarray) -> np.ndarray:
        """bool[...]: whether x[..., unknown] lies in the allowed region."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """z[count, unknown] in the allowed region."""

    def pull_back(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient with respect to x, as one with respect to z."""


class Likelihood(Protocol):
    """A log-likelihood of many points x[point, unknown] at once; -inf where it fails."""

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """The values [point]."""

    def value_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [point] and their gradients [point, unknown]."""


class Particles(NamedTuple):
    """Points with their log-likelihoods."""

    z: np.ndarray  # [chain, particle, unknown]
    log_likelihood: np.ndarray  # [chain, particle]

    def picked(self, indices: np.ndarray) -> "Particles":
        """Each chain's particles at indices[chain, i]."""
        return Particles(picked(self.z, indices), picked(self.log_likelihood, indices))

    def joined(self, other: "Particles") -> "Particles":
        """Each chain's particles of both."""
        return Particles(*(np.concatenate(pair, axis=1) for pair in zip(self, other, strict=True)))


class ExchangeableSchedule(NamedTuple):
    """The indices in z of times that share one prior, and of the step functions that change then.

    The values of each function share one prior too.
    """

    times: list[int]
    values: list[list[int]]  # [function, segment]


class Target:
    """A posterior, and a count of the work done on it. A model overrides the hints at the end."""

    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        self.likelihood, self.prior = likelihood, prior
        self.calls = 0  # points at which the likelihood was evaluated
        self.rejected = 0  # those at which it failed

    def at(self, z: np.ndarray) -> Particles:
        """The particles at z[..., unknown]. Those not allowed get -inf, and cost no call."""
        x, usable = constrained(self.prior, z)
        values = np.full(z.shape[:-1], -np.inf)
        if usable.any():
            values[usable] = self.counted(self.likelihood.log_likelihood(x[usable]))
        return Particles(z, values)

    def with_gradient(self, z: np.ndarray, beta: float) -> tuple[Particles, np.ndarray]:
        """Also the gradient of `log_density`, which goes on outside the allowed region."""
        x, usable = constrained(self.prior, z)
        values, slopes = self.likelihood.value_and_gradient(x.reshape(-1, x.shape[-1]))
        with np.errstate(all="ignore"):
            pulled = self.prior.pull_back(z, slopes.reshape(z.shape))
        pulled = np.nan_to_num(pulled, nan=0.0, posinf=0.0, neginf=0.0)
        values = np.where(usable, self.counted(values).reshape(usable.shape), -np.inf)
        return Particles(z, values), beta * pulled - z

    def log_density(self, particles: Particles, beta: float = 1.0) -> np.ndarray:
        """Of the normalised prior times the likelihood to the power `beta`."""
        constant = self.prior.size / 2 * math.log(2 * math.pi) + self.prior.log_mass
        squares = np.einsum("...i,...i->...", particles.z, particles.z)
        return beta * particles.log_likelihood - 0.5 * squares - constant

    def counted(self, values: np.ndarray) -> np.ndarray:
        """These log-likelihoods [point], once they are added to the counts."""
        self.calls += len(values)
        self.rejected += int(np.isneginf(values).sum())
        return values

    @property
    def schedules(self) -> Sequence[ExchangeableSchedule]:
        """The schedules whose changes can be relocated."""
        return ()

    @property
    def has_interchangeable_times(self) -> bool:
        """Whether several changes share a prior, and so compete for the same places."""
        return False

    def suspected_modes(self, z: np.ndarray) -> np.ndarray:
        """Rough points z[point, unknown] in narrow modes that a good z[unknown] may miss."""
        return np.zeros((0, len(z)))

    def refine(self, z: np.ndarray) -> bool:
        """Make the likelihood more accurate around z[..., unknown]; say whether it changed."""
        return False

    def where_impossible(self, z: np.ndarray) -> str:
        """A clause for a message, on why the likelihood is zero at all of z[point, unknown]."""
        return ""


def constrained(prior: Prior, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x[..., unknown], and bool[...] for where it is finite and allowed."""
    x = prior.constrain(z)
    with np.errstate(invalid="ignore"):
        return x, prior.allowed(x) & np.isfinite(x.sum(axis=-1))
