"""The sampler's own decisions, on targets that need no model."""

import numpy as np
import pytest

from switchray.sampling.smc import mutation, rounds
from switchray.sampling.smc.importance import Sample
from switchray.sampling.smc.tempering import search
from switchray.sampling.target import ExchangeableSchedule, Target


class StandardNormal:
    log_mass = 0.0

    def __init__(self, size):
        self.size = size

    def constrain(self, z):
        return z

    def allowed(self, x):
        return np.ones(x.shape[:-1], bool)

    def draw(self, count, rng):
        return rng.standard_normal((count, self.size))


class Bell:
    def log_likelihood(self, x):
        return -2 * ((x - 1) ** 2).sum(axis=1)


@pytest.mark.parametrize("order", [1, -1])
def test_changes_are_relocated_whatever_the_order_of_the_schedules(order, monkeypatch):
    single, double = ExchangeableSchedule([0], [[1, 2]]), ExchangeableSchedule([3, 4], [[5, 6, 7]])
    moved, relocated = [], mutation.relocated

    class Scheduled(Target):
        schedules = (single, double)[::order]

    def watched(target, particles, schedule, rng):
        moved.append(schedule)
        return relocated(target, particles, schedule, rng)

    monkeypatch.setattr(mutation, "relocated", watched)
    search(Scheduled(Bell(), StandardNormal(8)), np.random.default_rng(0))
    assert double in moved


def test_a_converged_answer_outlasts_a_worse_round():
    rng, target = np.random.default_rng(0), Target(Bell(), StandardNormal(1))
    good = target.at(rng.normal(0.8, 0.45, (4, 500, 1)))
    apart = target.at(good.z + np.arange(4)[:, None, None])
    history = rounds._History(target)
    for particles in (good, apart):
        history.searches.append(particles)
        history.add(Sample(particles, np.tile(np.arange(500), (4, 1)), np.zeros(4)))
    assert history.best(1000).sample.particles is good
