"""The posterior in the space where the prior is standard normal."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.parameters.prior_transform import PriorTransform
from switchray.sampling.weights import picked


class Particles(NamedTuple):
    z: np.ndarray  # [chain, particle, unknown]
    log_likelihood: np.ndarray  # [chain, particle]

    def picked(self, indices: np.ndarray) -> "Particles":
        return Particles(picked(self.z, indices), picked(self.log_likelihood, indices))

    def joined(self, other: "Particles") -> "Particles":
        return Particles(*(np.concatenate(pair, axis=1) for pair in zip(self, other, strict=True)))


@dataclass
class Target:
    likelihood: Problem
    prior: PriorTransform
    calls: int = 0
    rejected: int = 0

    def refine(self, z: np.ndarray) -> bool:
        return False

    def where_impossible(self, z: np.ndarray) -> str:
        return ""

    def counted(self, values: np.ndarray) -> np.ndarray:
        self.calls += len(values)
        self.rejected += int(np.isneginf(values).sum())
        return values

    def at(self, z: np.ndarray) -> Particles:
        """Points outside the allowed region get -inf, and cost no solve."""
        x, usable = self._natural(z)
        values = np.full(z.shape[:-1], -np.inf)
        if usable.any():
            values[usable] = self.counted(self.likelihood.log_likelihood(x[usable]))
        return Particles(z, values)

    def with_gradient(self, z: np.ndarray, heat: float) -> tuple[Particles, np.ndarray]:
        """Also the gradient of `log_density`. It leads on through the region not allowed."""
        x, usable = self._natural(z)
        values, slopes = self.likelihood.value_and_gradient(x.reshape(-1, x.shape[-1]))
        with np.errstate(all="ignore"):
            pulled = self.prior.pull_back(z, slopes.reshape(z.shape))
        pulled = np.nan_to_num(pulled, nan=0.0, posinf=0.0, neginf=0.0)
        particles = Particles(
            z, np.where(usable, self.counted(values).reshape(usable.shape), -np.inf)
        )
        return particles, heat * pulled - z

    def log_density(self, particles: Particles, heat: float = 1.0) -> np.ndarray:
        """Of the prior times the likelihood to the power `heat`."""
        constant = self.prior.size / 2 * math.log(2 * math.pi) + self.prior.log_mass
        squares = np.einsum("...i,...i->...", particles.z, particles.z)
        return heat * particles.log_likelihood - 0.5 * squares - constant

    def _natural(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.prior.constrain(z)
        with np.errstate(invalid="ignore"):
            return x, self.prior.allowed(x) & np.isfinite(x.sum(axis=-1))
