"""SMC mutation: Metropolis kernels that leave prior x likelihood^beta invariant.

They are applied until the particles' estimated correlation with their starting points is below
0.3. Independence Metropolis from a fitted mixture comes first (South, Pettitt and Drovandi 2019).
Where it is seldom accepted, the local moves of `metropolis` join in, the cheapest first.
Particles are z[chain, particle, unknown].
"""

import math
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from switchray import progress
from switchray.sampling import metropolis
from switchray.sampling.mixture import Mixture, components_for
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.relocation import relocated
from switchray.sampling.target import Particles, Target
from switchray.sampling.weights import effective_size, normalised, truncated_weights

# When to stop.
_DECORRELATED = 0.3  # the mean correlation with the starting points
_DECORRELATED_AT_ONCE = 0.55  # a proposal this good renews the rest at the next temperature
_POINTS_PER_UNKNOWN = 14  # that such a proposal's draws must be worth, to fit the next one
_SWEEPS = 12  # at most; or half the number of unknowns, if that is more
_DRIFT = 4  # standard errors by which a chain's mean log-likelihood may still rise
_LATE_BETA = 0.2  # before it, the next reweightings let a lagging chain catch up

# Which moves to use, by the acceptance rate of independence Metropolis and by the pCN angle.
_INDEPENDENCE_SUFFICES = 0.25  # above it no local move is needed
_INDEPENDENCE_FUTILE = 0.03  # below it that move is tried only after each refit
_REFIT_SWEEPS, _FUTILE_REFIT_SWEEPS = 2, 4
_SINGLE_SITE_ANGLE = 0.5  # below it, steps in one unknown at a time get further than steps in all
_UNKNOWNS_PER_SINGLE_SITE_STEP = 5
_GRADIENT_ANGLE = 0.15  # below it a random walk needs more solves than gradients cost,
_GRADIENT_UNKNOWNS = 15  # given more unknowns than this

# The tuning of the local moves, towards their usual acceptance rates.
_PCN_ACCEPTANCE, _PCN_GAIN = 0.3, 1.5
_HMC_ACCEPTANCE = 0.65
_HMC_LENGTH = 1.2  # of a trajectory: a quarter turn, pi / 2, would decorrelate a Gaussian
_MOST_LEAPFROGS = 8

# The fit of the proposal.
_PARTICLE_WORTH = 0.5  # in independent points, since particles are correlated
_SMALL_POPULATION = 512  # particles, up to which the proposal has the fewer components
_FEWER_COMPONENTS, _MORE_COMPONENTS = 4, 8
_FINAL_POINTS = 4  # times as many for the final proposal, whose tails matter


@dataclass
class MutationKernel:
    """The moves, with the step sizes that they keep from one temperature to the next."""

    target: Target
    rng: np.random.Generator
    gradients: bool | None = None  # None: when random walks have become too slow
    pcn_angle: float = 0.8
    hmc_step: float = 0.3
    proposal_fits: bool = False  # whether one independence move was enough last time
    # The latest independent draws, accepted or not, with their log density under the proposal.
    proposed: list[tuple[Particles, np.ndarray]] = field(default_factory=list)

    def fit_proposal(
        self, particles: Particles, weights: np.ndarray, beta: float, final: bool = False
    ) -> Mixture:
        """Fitted to the last proposed draws too, whose weights show where particles are lacking."""
        _, count, size = particles.z.shape
        z, points = particles.z, _PARTICLE_WORTH * weights * effective_size(weights)[:, None]
        if self.proposed:
            drawn = reduce(Particles.joined, [each for each, _ in self.proposed])
            density = np.hstack([each for _, each in self.proposed])
            log_weights = self.target.log_density(drawn, beta) - density
            z, points = np.hstack([z, drawn.z]), np.hstack([points, truncated_weights(log_weights)])
        total = points.sum(axis=1, keepdims=True)
        most = _FEWER_COMPONENTS if count <= _SMALL_POPULATION else _MORE_COMPONENTS
        return fit_proposal(
            z,
            points / total,
            components_for(total.mean(), size, most),
            self.rng,
            most_points=(_FINAL_POINTS if final else 1) * count,
            tails=final,
        )

    def mutate(self, particles: Particles, proposal: Mixture, beta: float) -> Particles:
        """The particles after enough sweeps of the moves, starting with this proposal."""
        correlation = np.ones(particles.log_likelihood.shape)  # of each with its starting point
        equal = np.full(correlation.shape, 1 / len(correlation[0]))
        local, level = bool(self.gradients), particles.log_likelihood.mean(axis=1)
        acceptance = 1.0  # of independence Metropolis
        for sweep in range(max(_SWEEPS, self.target.prior.size // 2)):
            futile = acceptance <= _INDEPENDENCE_FUTILE
            refit = sweep % (_FUTILE_REFIT_SWEEPS if futile else _REFIT_SWEEPS) == 0
            if sweep and progress.out_of_time():
                break
            if sweep and refit:
                proposal = self.fit_proposal(particles, equal, beta)
            if refit or not futile:
                particles, moved = self._independence_move(particles, proposal, beta)
                correlation[moved], acceptance = 0.0, moved.mean()
            local = local or acceptance < _INDEPENDENCE_SUFFICES
            if local:
                particles, kept = self._local_moves(particles, proposal, beta)
                correlation *= kept
            particles = self._relocation_move(particles, beta, local)
            at_once = not (sweep or local) and correlation.mean() < _DECORRELATED_AT_ONCE
            self.proposal_fits = at_once and self._weights_are_even(beta)
            if self.proposal_fits or correlation.mean() < _DECORRELATED:
                # A chain whose fit still improves is on its way into a better region.
                values = particles.log_likelihood
                noise = values.std(axis=1) / math.sqrt(values.shape[1])
                if beta < _LATE_BETA or (values.mean(axis=1) - level <= _DRIFT * noise).all():
                    break
                correlation[:], level = 1.0, values.mean(axis=1)
        return particles

    def _weights_are_even(self, beta: float) -> bool:
        """Particles that lag behind the target accept proposals too, but the weights tell."""
        drawn, density = self.proposed[-1]
        points = effective_size(normalised(self.target.log_density(drawn, beta) - density))
        return bool(np.median(points) > _POINTS_PER_UNKNOWN * drawn.z.shape[2])

    def _independence_move(
        self, particles: Particles, mixture: Mixture, beta: float
    ) -> tuple[Particles, np.ndarray]:
        z = mixture.draw(particles.z.shape[1], self.rng)
        drawn, density = self.target.at(z), mixture.log_density(z)
        self.proposed = [*self.proposed[-1:], (drawn, density)]
        proposal = metropolis.Proposal(drawn, mixture.log_density(particles.z) - density)
        return self._accept(particles, proposal, beta)

    def _relocation_move(self, particles: Particles, beta: float, local: bool) -> Particles:
        """Always where changes can block each other's way, and else only beside local moves."""
        schedules = self.target.schedules
        if not any(local or len(each.times) > 1 for each in schedules):
            return particles
        schedule = schedules[int(self.rng.integers(len(schedules)))]
        proposal = relocated(self.target, particles, schedule, self.rng)
        return self._accept(particles, proposal, beta)[0]

    def _local_moves(
        self, particles: Particles, mixture: Mixture, beta: float
    ) -> tuple[Particles, np.ndarray]:
        """The moved particles, and the correlation of each with its last position."""
        angle = self.pcn_angle
        proposal = metropolis.crank_nicolson(self.target, particles, mixture, angle, self.rng)
        particles, moved = self._accept(particles, proposal, beta)
        growth = math.exp(_PCN_GAIN * (moved.mean() - _PCN_ACCEPTANCE))
        self.pcn_angle = min(angle * growth, math.pi / 2)
        kept = np.where(moved, math.cos(angle), 1.0)
        size, variance = particles.z.shape[2], particles.z.var(axis=1)[:, None] + 1e-300
        single_site_steps = math.ceil(size / _UNKNOWNS_PER_SINGLE_SITE_STEP)
        for _step in range(single_site_steps if angle < _SINGLE_SITE_ANGLE else 0):
            before = particles.z
            proposal = metropolis.single_site(self.target, particles, self.rng)
            particles, _ = self._accept(particles, proposal, beta)
            kept *= np.exp(-((particles.z - before) ** 2 / variance).mean(axis=2) / 2)
        if self._uses_gradients():
            step = self.hmc_step
            leapfrogs = min(math.ceil(_HMC_LENGTH / step), _MOST_LEAPFROGS)
            proposal = metropolis.hamiltonian(
                self.target, particles, mixture, beta, step, leapfrogs, self.rng
            )
            particles, moved = self._accept(particles, proposal, beta)
            self.hmc_step = min(step * math.exp(moved.mean() - _HMC_ACCEPTANCE), _HMC_LENGTH)
            kept *= np.where(moved, max(math.cos(step * leapfrogs), 0.0), 1.0)
        return particles, kept

    def _uses_gradients(self) -> bool:
        if self.gradients is not None:
            return self.gradients
        slow = self.target.prior.size > _GRADIENT_UNKNOWNS and self.pcn_angle < _GRADIENT_ANGLE
        # Where the difficulty is which change goes where, gradients only add cost.
        return slow and not self.target.has_interchangeable_times

    def _accept(
        self, particles: Particles, proposal: metropolis.Proposal, beta: float
    ) -> tuple[Particles, np.ndarray]:
        return metropolis.accepted(self.target, particles, proposal, beta, self.rng)
