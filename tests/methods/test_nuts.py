"""`nuts` against posteriors on a grid. Most models have no states, so that they compile quickly."""

from datetime import datetime

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from switchray.data.dataset import Dataset, Series
from switchray.errors import InputError
from switchray.methods.bayesian import potential
from switchray.methods.table import choose_method
from switchray.sampling.nuts import metric, modes
from switchray.sampling.smc.tempering import Population
from switchray.spec.load import load_model

TIMES = np.arange(20.0)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))


def fitted(model, y, times=TIMES, origin=None, **options):
    model = load_model(model)
    method = choose_method({"name": "nuts", **options}, model)
    dataset = Dataset("", (Series(times, {"y": y}),), origin)
    return method.fit(model, dataset, np.random.default_rng(1))


def draws_of(fit, name):
    return fit.groups["posterior"][name].values


def assert_matches(fit, log_density, cell, **grids):
    """Means, spreads and evidence, against the joint log density at the cells of a grid."""
    assert fit.status == "ok", fit.message
    weights = np.exp(log_density - logsumexp(log_density))
    for name, grid in grids.items():
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert draws_of(fit, name).mean() == pytest.approx(mean, abs=0.15 * sd)
        assert draws_of(fit, name).std() == pytest.approx(sd, rel=0.15)
    evidence = logsumexp(log_density) + np.log(cell)
    assert fit.metrics["log_evidence"] == pytest.approx(evidence, abs=0.1)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@pytest.mark.slow
def test_ordered_times_pressed_against_their_gap():
    """The data wants a pulse of length 2, and `min_gap` asks for 4."""
    model = {
        "states": {"x": 0},
        "equations": {"x": "k"},
        "switching": {"k": {"values": [0, 1, 0], "times": ["t1", "t2"], "min_gap": 4}},
        "parameters": {"t1": "Uniform(0, 19)", "t2": "Uniform(0, 19)"},
        "observations": {"y": "Normal(x, 2)"},
    }
    y = np.clip(TIMES - 8, 0, 2) + NOISE
    fit = fitted(model, y)

    t1, gap = np.meshgrid(midpoints(0, 15, 300), midpoints(4, 19, 600))
    path = np.clip(TIMES - t1[..., None], 0, gap[..., None])
    density = norm.logpdf(y, path, 2).sum(axis=-1) - np.log(15**2 / 2)
    assert_matches(fit, np.where(t1 + gap < 19, density, -np.inf), 0.05 * 0.025, t1=t1, t2=t1 + gap)
    assert (draws_of(fit, "t2") - draws_of(fit, "t1")).min() >= 4
    stats = {name: each.values for name, each in fit.groups["sample_stats"].items()}
    assert not stats["diverging"].any()
    assert stats["tree_depth"].shape == (4, 500)
    assert 1 < stats["tree_depth"].mean() < 5


@pytest.mark.slow
def test_level_whose_time_has_no_gradient():
    model = {
        "switching": {"level": [0, "tau", "b"]},
        "parameters": {"b": "Normal(0, 2)", "tau": "Uniform(0, 19)"},
        "observations": {"y": "Normal(level, 1)"},
    }
    y = 1.5 * (TIMES > 11) + NOISE
    b, tau = np.meshgrid(midpoints(-6, 6, 240), midpoints(0, 19, 190))
    density = norm.logpdf(y, b[..., None] * (tau[..., None] <= TIMES), 1).sum(axis=-1)
    density += norm.logpdf(b, 0, 2) - np.log(19)
    assert_matches(fitted(model, y), density, 0.05 * 0.1, b=b, tau=tau)


@pytest.mark.slow
def test_no_unknown_has_a_gradient():
    model = {
        "switching": {"level": [0, "tau", 1]},
        "parameters": {"tau": "Uniform(0, 19)"},
        "observations": {"y": "Normal(level, 1)"},
    }
    y, tau = (TIMES > 11) + NOISE, midpoints(0, 19, 190)
    density = norm.logpdf(y, tau[:, None] <= TIMES, 1).sum(axis=-1) - np.log(19)
    assert_matches(fitted(model, y), density, 0.1, tau=tau)


TWO_MODES = {"parameters": {"a": "Normal(0.25, 1)"}, "observations": {"y": "Normal(a^2, 0.3)"}}


@pytest.mark.slow
def test_separate_modes_get_their_weights():
    y, a = 4 + 0.3 * NOISE, midpoints(-3, 3, 6000)
    density = norm.logpdf(y, a[:, None] ** 2, 0.3).sum(axis=-1) + norm.logpdf(a, 0.25, 1)
    fit = fitted(TWO_MODES, y)
    assert_matches(fit, density, 0.001, a=a)
    share = np.exp(logsumexp(density[a < 0]) - logsumexp(density))
    assert np.mean(draws_of(fit, "a") < 0) == pytest.approx(share, abs=0.05)


@pytest.mark.slow
def test_plain_recipe_is_told_of_the_mode_it_missed():
    model = TWO_MODES | {"parameters": {"a": {"prior": "Normal(0.25, 1)", "start": 2}}}
    fit = fitted(model, 4 + 0.3 * NOISE, recipe="plain", chains=2)
    assert (draws_of(fit, "a") > 0).all()
    assert fit.status == "unreliable"
    assert "where no chain went, such as at `a` = -" in fit.message


@pytest.mark.slow
def test_further_datasets_compile_nothing_and_keep_their_own_dates():
    model = {
        "parameters": {"a": 'Normal("2020-03-01", 0.2)'},
        "observations": {"y": "Normal(a, 1)"},
    }
    fitted(model, NOISE, origin=datetime(2020, 3, 1), draws=10, warmup=20, max_thinning=1)
    compiled = potential._kernel.cache_info().misses
    y = 29 + NOISE[:12]
    fit = fitted(model, y, TIMES[:12], origin=datetime(2020, 2, 1))
    assert potential._kernel.cache_info().misses == compiled
    a = midpoints(27, 31, 800)
    density = norm.logpdf(y, a[:, None], 1).sum(axis=-1) + norm.logpdf(a, 29, 0.2)
    assert_matches(fit, density, 0.005, a=a)


@pytest.mark.slow
def test_bound_beyond_which_there_is_no_likelihood():
    model = {
        "parameters": {"v": {"prior": "Normal(0, 1)", "min": 0}},
        "observations": {"y": "Normal(0, 1 + v^1.5)"},
    }
    v = midpoints(0, 4, 2000)
    density = norm.logpdf(NOISE, 0, 1 + v[:, None] ** 1.5).sum(axis=-1) + norm.logpdf(v) + np.log(2)
    assert_matches(fitted(model, NOISE), density, 0.002, v=v)


@pytest.mark.slow
def test_filtered_random_walk():
    model = {
        "states": {"x": "Normal(0, 1)"},
        "updates": {"x": "x"},
        "process_noise": {"x": "s^2"},
        "parameters": {"s": "Uniform(0, 3)"},
        "observations": {"y": "Normal(x, 0.5)"},
        "likelihood": "filtered",
    }
    y, s = NOISE.cumsum(), midpoints(0, 3, 150)
    known, walk = 1 + 0.25 * np.eye(len(y)), np.minimum.outer(TIMES, TIMES)
    density = np.array([multivariate_normal.logpdf(y, cov=known + each**2 * walk) for each in s])
    assert_matches(fitted(model, y), density - np.log(3), 0.02, s=s)


@pytest.mark.slow
def test_true_divergences_are_reported():
    """The likelihood ends where the model file says nothing of a bound."""
    model = {"parameters": {"v": "Normal(0, 1)"}, "observations": {"y": "Normal(sqrt(v), 5)"}}
    fit = fitted(model, NOISE, draws=50, warmup=20, max_tree_depth=4, max_thinning=1)
    assert "transitions diverged" in fit.message
    assert fit.metrics["divergences"] == fit.groups["sample_stats"]["diverging"].values.sum() > 0


def test_metric_of_a_gaussian_comes_from_few_draws():
    covariance = np.array([[4, 0.19], [0.19, 0.01]])
    factor = np.linalg.cholesky(covariance) @ np.diag([3, 0.5])
    z = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (4, 50))
    better = metric.from_gradients(
        factor, z, z @ np.linalg.inv(covariance) @ factor, np.ones(2, bool)
    )
    np.testing.assert_allclose(better @ better.T, covariance, rtol=0.15)


def test_tails_in_many_dimensions_are_no_missed_mode_but_a_small_mode_is():
    rng = np.random.default_rng(0)
    draws, particles = rng.standard_normal((4, 60, 25)), rng.standard_normal((4000, 25))
    found = modes.Searches([Population(particles, np.zeros(4000), 0.0)])
    assert modes.unvisited(found, draws)[0] < modes.REAL_MASS
    particles[:400, 3] += 8
    assert modes.unvisited(found, draws)[0] == pytest.approx(0.1, abs=0.04)


def test_parameter_without_a_prior_is_refused():
    with pytest.raises(InputError, match=r"parameters\.a: `nuts` needs a prior"):
        choose_method("nuts", load_model(TWO_MODES | {"parameters": {"a": {"start": 1}}}))
