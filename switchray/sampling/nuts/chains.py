"""The chains: a NUTS transition, then a round of Metropolis moves, again and again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc_util import dual_averaging

from switchray.sampling.nuts.metropolis_within_gibbs import Hops
from switchray.sampling.nuts.transition import Transition
from switchray.sampling.target import Particles

_BEGIN_TUNING, _tune = dual_averaging()
_TUNE = jax.jit(_tune)


class Draws(NamedTuple):
    """Each [chain, draw, ...]."""

    z: np.ndarray
    log_likelihood: np.ndarray
    transitions: Transition


@dataclass
class Chains:
    transition: Callable[..., Transition]
    hops: Hops
    now: Particles  # [chain, ...]
    root: np.ndarray  # [chain, unknown, direction]
    step: np.ndarray  # [chain]
    rng: np.random.Generator

    def sample(self, count: int) -> Draws:
        return _stacked([self._advance() for _ in range(count)])

    def tune(self, count: int, acceptance: float) -> Draws:
        """Draws made while each chain's step is adapted by dual averaging."""
        centre = np.log(10 * self.step)
        state: Any = tuple(np.broadcast_arrays(*_BEGIN_TUNING(centre)))
        draws = []
        for _ in range(count):
            draws.append(self._advance())
            state = _TUNE(acceptance - draws[-1].transitions.acceptance, state)
            self.step = np.exp(np.asarray(state[0]).clip(-200, 10))
        self.step = np.exp(np.asarray(state[1]).clip(-200, 10))
        return _stacked(draws)

    def _advance(self) -> Draws:
        moved = self._glide() if self.root.size else _standing(self.now.z)
        self.now = self.hops(self.now, self.rng)
        return Draws(*self.now, moved)

    def _glide(self) -> Transition:
        target = self.hops.target
        seeds = self.rng.integers(2**63, size=len(self.step))
        moved = self.transition(self.now.z, self.root, self.step, seeds)
        # One more than the steps, for the gradient at the start.
        target.calls += int(np.sum(moved.steps + 1))
        value = 0.5 * np.sum(moved.z**2, axis=1) - moved.potential + target.likelihood.data_constant
        kept = target.prior.allowed(target.prior.constrain(moved.z)) & (moved.potential < 1e299)
        self.now = Particles(
            np.where(kept[:, None], moved.z, self.now.z),
            np.where(kept, value, self.now.log_likelihood),
        )
        return moved


def joined(first: Draws, second: Draws) -> Draws:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), first, second)


def _stacked(draws: list[Draws]) -> Draws:
    return jax.tree.map(lambda *values: np.stack(values, axis=1), *draws)


def _standing(z: np.ndarray) -> Transition:
    """For a model in which no unknown has a gradient."""
    none, steps = np.full(len(z), np.nan), np.zeros(len(z), int)
    return Transition(z, none, z[:, :0], none, np.ones(len(z)), steps, steps > 0)
