"""Moving particles until they have forgotten where they were, by the cheapest moves that work."""

import math
from dataclasses import dataclass

import numpy as np

from switchray.methods.tempering import moves
from switchray.methods.tempering.mixture import Mixture
from switchray.methods.tempering.relocation import movable_schedules, relocated
from switchray.methods.tempering.target import Particles, Target

FORGOTTEN = 0.25  # the mean correlation with the starting point at which moving stops
_FRESH_IS_ENOUGH = 0.25  # acceptance of fresh draws above which no local move is needed
# Below this angle a random walk needs more solves than gradients cost.
_GRADIENT_ANGLE = 0.2
_GRADIENT_UNKNOWNS = 15
_MOST_LEAPS = 8


@dataclass
class Mixer:
    """It keeps the step sizes from one temperature to the next."""

    target: Target
    rng: np.random.Generator
    gradients: bool | None = None  # None: when random walks have become too slow
    angle: float = 0.8
    step: float = 0.3

    def mix(self, particles: Particles, mixture: Mixture, heat: float, rounds: int) -> Particles:
        memory = np.ones(particles.log_likelihood.shape)
        schedules = movable_schedules(self.target.problem.layout)
        local = bool(self.gradients)
        for turn in range(rounds):
            if not local or turn % 4 == 0:
                fresh = moves.independent(self.target, particles, mixture, self.rng)
                particles, moved = self._accept(particles, fresh, heat)
                memory[moved] = 0.0
                local = local or (turn == 0 and moved.mean() < _FRESH_IS_ENOUGH)
            if local:
                particles, kept = self._local(particles, mixture, heat)
                memory *= kept
            if schedules and (len(schedules[0].times) > 1 or local):
                schedule = schedules[self.rng.integers(len(schedules))]
                elsewhere = relocated(self.target, particles, schedule, self.rng)
                particles, _ = self._accept(particles, elsewhere, heat)
            if memory.mean() < FORGOTTEN:
                break
        return particles

    def _local(
        self, particles: Particles, mixture: Mixture, heat: float
    ) -> tuple[Particles, np.ndarray]:
        """The moved particles, and the correlation of each with its last position."""
        angle = self.angle
        proposal = moves.autoregressive(self.target, particles, mixture, angle, self.rng)
        particles, moved = self._accept(particles, proposal, heat)
        self.angle = min(angle * math.exp(1.5 * (moved.mean() - 0.3)), math.pi / 2)
        kept = np.where(moved, math.cos(angle), 1.0)
        if self._uses_gradients():
            step, leaps = self.step, min(math.ceil(1.2 / self.step), _MOST_LEAPS)
            proposal = moves.hamiltonian(
                self.target, particles, mixture, heat, step, leaps, self.rng
            )
            particles, moved = self._accept(particles, proposal, heat)
            self.step = min(step * math.exp(moved.mean() - 0.65), 1.2)
            kept *= np.where(moved, max(math.cos(step * leaps), 0.0), 1.0)
        return particles, kept

    def _uses_gradients(self) -> bool:
        if self.gradients is not None:
            return self.gradients
        return self.target.space.size > _GRADIENT_UNKNOWNS and self.angle < _GRADIENT_ANGLE

    def _accept(
        self, particles: Particles, proposal: moves.Proposal, heat: float
    ) -> tuple[Particles, np.ndarray]:
        return moves.accepted(self.target, particles, proposal, heat, self.rng)
