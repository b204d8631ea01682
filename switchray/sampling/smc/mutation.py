"""Moving particles until they have forgotten where they were, by the cheapest moves that work."""

import math
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from switchray.sampling import metropolis
from switchray.sampling.mixture import Mixture, components_for
from switchray.sampling.proposal import fit_guide
from switchray.sampling.relocation import movable_schedules, relocated
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import effective_size, normalised, worth

FORGOTTEN = 0.3  # the mean correlation with the starting point at which moving stops
_FORGOTTEN_AT_ONCE = 0.55  # a mixture that fits this well renews the rest at the next temperature
_POINTS_FOR_EACH = 14  # unknown
_FRESH_IS_ENOUGH = 0.25  # acceptance of fresh draws above which no local move is needed
_FRESH_IS_FUTILE = 0.03
_SINGLE_ANGLE = 0.5  # below it, steps in one unknown at a time get further than steps in all
# Below this angle a random walk needs more solves than gradients cost.
_GRADIENT_ANGLE = 0.15
_GRADIENT_UNKNOWNS = 15
_MOST_LEAPS = 8
_DRIFT = 4  # standard errors
_LATE = 0.2  # before this temperature, the next reweightings let a lagging chain catch up


@dataclass
class Mixer:
    """It keeps the step sizes from one temperature to the next."""

    target: Target
    rng: np.random.Generator
    gradients: bool | None = None  # None: when random walks have become too slow
    angle: float = 0.8
    step: float = 0.3
    fits_well: bool = False  # whether one round of fresh draws was enough last time
    # The latest fresh draws, accepted or not, with their log density under the proposal.
    seen: list[tuple[Particles, np.ndarray]] = field(default_factory=list)

    def guide(
        self, particles: Particles, weights: np.ndarray, heat: float, final: bool = False
    ) -> Mixture:
        """Fitted to the fresh draws too, whose weights show at once where particles are lacking."""
        _, count, size = particles.z.shape
        z, points = particles.z, 0.5 * weights * effective_size(weights)[:, None]
        if self.seen:
            drawn = reduce(Particles.joined, [each for each, _ in self.seen])
            proposal = np.hstack([density for _, density in self.seen])
            z = np.hstack([z, drawn.z])
            points = np.hstack([points, worth(self.target.log_density(drawn, heat) - proposal)])
        total = points.sum(axis=1, keepdims=True)
        components = components_for(total.mean(), size, most=4 if count <= 512 else 8)
        most = (4 if final else 1) * count
        return fit_guide(z, points / total, components, self.rng, most_points=most, outposts=final)

    def mix(self, particles: Particles, mixture: Mixture, heat: float, rounds: int) -> Particles:
        memory = np.ones(particles.log_likelihood.shape)
        schedules = movable_schedules(self.target.likelihood.layout)
        local, level = bool(self.gradients), particles.log_likelihood.mean(axis=1)
        fresh = 1.0  # the acceptance of fresh draws
        for turn in range(rounds):
            if turn and turn % (2 if fresh > _FRESH_IS_FUTILE else 4) == 0:
                mixture = self.guide(particles, np.full(memory.shape, 1 / len(memory[0])), heat)
            if fresh > _FRESH_IS_FUTILE or turn % 4 == 0:
                particles, moved = self._fresh(particles, mixture, heat)
                memory[moved], fresh = 0.0, moved.mean()
            local = local or fresh < _FRESH_IS_ENOUGH
            if local:
                particles, kept = self._local(particles, mixture, heat)
                memory *= kept
            if schedules and (len(schedules[0].times) > 1 or local):
                schedule = schedules[self.rng.integers(len(schedules))]
                elsewhere = relocated(self.target, particles, schedule, self.rng)
                particles, _ = self._accept(particles, elsewhere, heat)
            at_once = not (turn or local) and memory.mean() < _FORGOTTEN_AT_ONCE
            self.fits_well = at_once and self._teaches_enough(heat)
            if self.fits_well or memory.mean() < FORGOTTEN:
                # A chain whose fit still improves is on its way into a better region.
                values = particles.log_likelihood
                noise = values.std(axis=1) / math.sqrt(values.shape[1])
                if heat < _LATE or (values.mean(axis=1) - level <= _DRIFT * noise).all():
                    break
                memory[:], level = 1.0, values.mean(axis=1)
        return particles

    def _teaches_enough(self, heat: float) -> bool:
        """Particles that lag behind the target accept fresh draws too, but the weights tell."""
        drawn, density = self.seen[-1]
        points = effective_size(normalised(self.target.log_density(drawn, heat) - density))
        return bool(np.median(points) > _POINTS_FOR_EACH * drawn.z.shape[2])

    def _fresh(
        self, particles: Particles, mixture: Mixture, heat: float
    ) -> tuple[Particles, np.ndarray]:
        z = mixture.draw(particles.z.shape[1], self.rng)
        drawn, density = self.target.at(z), mixture.log_density(z)
        self.seen = [*self.seen[-1:], (drawn, density)]
        proposal = metropolis.Proposal(drawn, mixture.log_density(particles.z) - density)
        return self._accept(particles, proposal, heat)

    def _local(
        self, particles: Particles, mixture: Mixture, heat: float
    ) -> tuple[Particles, np.ndarray]:
        """The moved particles, and the correlation of each with its last position."""
        angle = self.angle
        proposal = metropolis.autoregressive(self.target, particles, mixture, angle, self.rng)
        particles, moved = self._accept(particles, proposal, heat)
        self.angle = min(angle * math.exp(1.5 * (moved.mean() - 0.3)), math.pi / 2)
        kept = np.where(moved, math.cos(angle), 1.0)
        size, variance = particles.z.shape[2], particles.z.var(axis=1)[:, None] + 1e-300
        for _step in range(math.ceil(size / 5) if angle < _SINGLE_ANGLE else 0):
            before = particles.z
            particles, _ = self._accept(
                particles, metropolis.one_unknown(self.target, particles, self.rng), heat
            )
            kept *= np.exp(-((particles.z - before) ** 2 / variance).mean(axis=2) / 2)
        if self._uses_gradients():
            step, leaps = self.step, min(math.ceil(1.2 / self.step), _MOST_LEAPS)
            proposal = metropolis.hamiltonian(
                self.target, particles, mixture, heat, step, leaps, self.rng
            )
            particles, moved = self._accept(particles, proposal, heat)
            self.step = min(step * math.exp(moved.mean() - 0.65), 1.2)
            kept *= np.where(moved, max(math.cos(step * leaps), 0.0), 1.0)
        return particles, kept

    def _uses_gradients(self) -> bool:
        if self.gradients is not None:
            return self.gradients
        # Where the difficulty is which change goes where, gradients only add cost.
        smooth = not self.target.prior.sortable
        slow = self.target.prior.size > _GRADIENT_UNKNOWNS and self.angle < _GRADIENT_ANGLE
        return smooth and slow

    def _accept(
        self, particles: Particles, proposal: metropolis.Proposal, heat: float
    ) -> tuple[Particles, np.ndarray]:
        return metropolis.accepted(self.target, particles, proposal, heat, self.rng)
