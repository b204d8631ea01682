"""Each move keeps an exact sample exact, and the diagnostics tell the truth."""

import arviz
import numpy as np
import pytest
from scipy import stats

from switchray.likelihood.problem import Problem
from switchray.methods.bayesian.target import ModelTarget
from switchray.sampling import metropolis
from switchray.sampling.bridge import bridge_estimate
from switchray.sampling.diagnostics import ancestry_ess, rhat
from switchray.sampling.proposal import fit_proposal
from switchray.sampling.relocation import relocated
from tests.small import dataset_of, model_of

FLAT = """
switching:
  m: {changes: [2], values: Normal(), times: Normal()}
  n: {values: Normal(), times: m}
observations:
  y: Normal(0 * m * n, 1)
"""


def banana_proposal(rng, size):
    z = rng.standard_normal((1, 1000, size))
    z[..., 0] = 0.5 * z[..., 0] + 0.4 * z[..., 1] ** 2 - 0.3
    return fit_proposal(z, np.full((1, 1000), 1e-3), 3, rng)


@pytest.mark.parametrize(
    "move", ["independent", "crank_nicolson", "single_site", "hamiltonian", "relocated"]
)
def test_moves_leave_the_target_alone(move):
    rng = np.random.default_rng(0)
    problem = Problem(model_of(FLAT).with_counts({"m": 2}), dataset_of([0], y=[0]))
    target, mixture = ModelTarget(problem), banana_proposal(rng, 8)
    propose = {
        "independent": lambda now: metropolis.independent(target, now, mixture, rng),
        "crank_nicolson": lambda now: metropolis.crank_nicolson(target, now, mixture, 0.7, rng),
        "single_site": lambda now: metropolis.single_site(target, now, rng),
        "hamiltonian": lambda now: metropolis.hamiltonian(target, now, mixture, 1.0, 0.4, 2, rng),
        "relocated": lambda now: relocated(target, now, *target.schedules, rng),
    }[move]
    particles = target.at(target.prior.draw(4000, rng)[None])
    for _ in range(8):
        particles, moved = metropolis.accepted(target, particles, propose(particles), 1.0, rng)
    assert mixture.transport.shears
    assert moved.mean() > 0.15
    assert stats.ks_2samp(particles.z[0], target.prior.draw(20_000, rng)).pvalue.min() > 0.001


def test_a_bent_mixture_is_a_density_and_has_the_right_gradient():
    rng = np.random.default_rng(0)
    mixture = banana_proposal(rng, 3)
    z = mixture.draw(100_000, rng)
    ratio = np.exp(stats.norm.logpdf(z, 0, 0.6).sum(axis=-1) - mixture.log_density(z))
    assert ratio.mean() == pytest.approx(1, abs=0.02)

    z, slope, step = z[:, :3], np.array([1.0, -2.0, 0.5]), 1e-6 * np.eye(3)
    straight = mixture.transport.straightened(z)
    differences = (mixture.transport.restored(straight + step) - z) @ slope / 1e-6
    exact = mixture.transport.straightened_gradient(z, np.broadcast_to(slope, z.shape))
    assert np.diagonal(exact[0]) == pytest.approx(differences[0], abs=1e-4)


def test_copies_do_not_count_as_draws_however_they_are_shuffled():
    rng = np.random.default_rng(0)
    ancestors = rng.permuted(np.tile(np.arange(500) // 10, (4, 1)), axis=1)
    values = np.take_along_axis(rng.standard_normal((4, 50)), ancestors, axis=1)
    assert ancestry_ess(values, ancestors) == pytest.approx(200)


def test_chains_apart_refute_a_large_ess():
    values = np.random.default_rng(0).standard_normal((4, 500)) + np.arange(4)[:, None] / 2
    assert ancestry_ess(values, np.tile(np.arange(500), (4, 1))) < 30
    assert rhat(values) == pytest.approx(float(arviz.rhat(values)), rel=1e-6)


def test_the_bridge_finds_a_constant_with_a_poor_proposal():
    rng = np.random.default_rng(0)

    def log_ratio(x):
        return 3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 0.4)

    at_target, at_proposal = rng.normal(size=(1, 20_000)), rng.normal(1, 0.4, (1, 20_000))
    found = bridge_estimate(log_ratio(at_target), log_ratio(at_proposal), np.zeros(1))
    assert found == pytest.approx(3, abs=0.05)
