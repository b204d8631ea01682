"""The estimators against reference values, brute force and direct optimisation."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from jobs.events import plain
from switchray.methods import em_gaussian
from switchray.methods.fitting import fit_all
from switchray.methods.reaction_counts import blocks, gamma_median, gaussian, kalman
from switchray.methods.reaction_counts.counts import read_counts
from switchray.methods.reaction_counts.poisson import PoissonSteps
from switchray.methods.table import choose_method
from tests.methods.reaction_counts.networks import (
    CELLS,
    TRUE_LOG_RATES,
    WORKED,
    fit,
    log_rates,
    network,
    row,
    simulated,
    table,
)

pytestmark = pytest.mark.slow

WORKED_LOG_RATES = {
    "lla": [6.68847, 2.16731, 2.10970, 2.19547, -0.01336, 2.02559],
    "em": [5.53576, 1.49974, 0.13720, 0.24368, 0.08972, -0.66960],
    "em-gaussian": [5.92051, 1.91952, 0.30889, 0.42185, 0.09725, -0.30607],
    "em-poisson": [5.95151, 2.03641, -0.23225, 0.10271, 0.01943, -1.56005],
}
expect = jax.jit(kalman.expect)


def arrays(problem):
    counts = problem.counts
    return counts.change, problem.unpadded(counts.steps).T, problem.unpadded(counts.exposure).T


def gaussian_log_likelihood(problem, log_rates, noise=0.0):
    change, steps, exposure = arrays(problem)
    means = np.exp(log_rates) * exposure
    return sum(
        stats.multivariate_normal.logpdf(
            step, change @ mean, (change * mean) @ change.T + noise * np.eye(len(step)), True
        )
        for step, mean in zip(steps, means, strict=True)
    )


def hessian(function, x, step=1e-3):
    axes = step * np.eye(len(x))
    signs = list(product((1, -1), repeat=2))
    rows = [
        [sum(s * t * function(x + s * a + t * b) for s, t in signs) for b in axes] for a in axes
    ]
    return np.array(rows) / (4 * step**2)


@pytest.mark.parametrize("method", WORKED_LOG_RATES)
def test_worked_example(method):
    fitted = fit(method, CELLS, WORKED)
    np.testing.assert_allclose(log_rates(fitted), WORKED_LOG_RATES[method], atol=2e-5, rtol=0)
    assert fitted.metrics["converged"]
    assert method != "em" or fitted.metrics["iterations"] == 152
    # The reconstructed events produce the observed changes.
    events = fitted.groups["events"]["counts"].values[0]
    change, steps, _ = arrays(read_counts(CELLS, WORKED))
    np.testing.assert_allclose(events[1:] @ change.T, steps, atol=1e-8)
    assert np.isnan(events[0]).all()


def test_worked_e_steps():
    problem, truth = read_counts(CELLS, WORKED), np.exp(TRUE_LOG_RATES)
    latent = expect(problem.counts, truth)
    z = [6.39988, 3.79944, -1.02192, 1.62824, 1.96632, 1.37791]
    np.testing.assert_allclose(latent.z[:, 0, 0], z, atol=2e-5)
    variance = [2.43801, 2.48959, 0.80531, 0.06850, 0, 0.44484]
    np.testing.assert_allclose(latent.variance[:, 0, 0], variance, atol=2e-5)
    exact = PoissonSteps(problem, np.asarray(latent.z), 10**7)(truth)
    events = [6.48212, 3.43620, 1.18368, 2.04592, 2, 2.09184]
    np.testing.assert_allclose(exact.events[:, 0, 0], events, atol=2e-5)
    assert exact.log_likelihood == pytest.approx(-49.02785, abs=2e-5)


def test_gamma_median_and_its_table():
    mean = np.array([0.3, 1, 10])
    expected = [
        [0.07313114, 0.69314718, 9.66871461],
        [0.37573403, 0.79788456, 0.98044634],
        [1.49249165, 0.63661977, 0.06648440],
    ]
    np.testing.assert_allclose(gamma_median.derivatives(mean), expected, atol=1e-7)
    mean = np.geomspace(0.3, 9999, 1000)
    median, slope, curvature = gamma_median.derivatives(mean)
    tabulated = jax.jit(gamma_median.linearise)(mean)
    np.testing.assert_allclose(tabulated, [median + mean * curvature / 2, slope], rtol=1e-5)


def test_tiny_and_huge_means_have_safe_expansions():
    mean = np.array([0, 1e-300, 1e-4, 0.01, 0.299, 1e4 - 1e-6, 1e4 + 1e-6, 1e12, 1e15])
    centre, slope = map(np.asarray, jax.jit(gamma_median.linearise)(mean))
    np.testing.assert_allclose(centre, mean, rtol=1e-8)
    np.testing.assert_array_equal(slope[:5], 1)
    np.testing.assert_allclose(slope[5:], 1 - 7 / (36 * mean[5:]), rtol=1e-8)


def test_closed_form_m_step_maximises_q_with_a_shared_rate():
    reactions = {
        reaction.text: f"{name} * {next(iter(reaction.reactants), 1)}"
        for reaction, name in zip(CELLS.regimes[0].reactions, "abcdde", strict=True)
    }
    model = network(dict.fromkeys("ABCD", 1), reactions, dict.fromkeys("abcde", 1))
    counts = read_counts(model, WORKED).counts
    start = np.exp(TRUE_LOG_RATES[:, [0, 1, 2, 3, 5]])
    latent = jax.tree.map(np.asarray, expect(counts, start))
    live = latent.mean > 0

    def minus_q(log_rates):  # with its sum of log means, which one display in the paper drops
        mean = counts.expected(np.exp(log_rates)[None])[live]
        return np.sum(np.log(mean) + ((latent.z[live] - mean) ** 2 + latent.variance[live]) / mean)

    numeric = optimize.minimize(minus_q, np.log(start[0]), jac="3-point", tol=1e-10).x
    closed = jax.jit(gaussian.maximise_q)(counts, latent.mean, latent.z, latent.variance)
    np.testing.assert_allclose(np.log(closed[0]), numeric, atol=1e-7)


@pytest.mark.parametrize(
    ("index", "intervals"), [*product(range(12), [5]), (0, gaussian.BLOCK + 1)]
)
def test_lla_and_em_equal_plain_numpy(index, intervals):
    """Also on the constraint of least squares, where EM runs out of iterations, and in blocks."""
    dataset = simulated(CELLS, index, every=10, intervals=intervals)
    given = arrays(read_counts(CELLS, dataset))
    lla = np.log(plain.least_squares(*given))
    np.testing.assert_allclose(log_rates(fit("lla", CELLS, dataset)), lla, atol=1e-6)
    expected, iterations = plain.em(*given)
    fitted = fit("em", CELLS, dataset)
    np.testing.assert_allclose(log_rates(fitted), np.log(expected), atol=1e-3)
    assert abs(fitted.metrics["iterations"] - iterations) <= 1


@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_gaussian_fit_equals_direct_optimisation(noise):
    problem = read_counts(CELLS, WORKED)
    fitted = fit("em-gaussian", CELLS, WORKED, noise_variance=noise)
    top = log_rates(fitted)

    def objective(x):
        return gaussian_log_likelihood(problem, x, noise) + x.sum() / 2

    np.testing.assert_allclose(optimize.approx_fprime(top, objective, 1e-7), 0, atol=1e-4)
    assert fitted.metrics["log_likelihood"] == pytest.approx(objective(top) - top.sum() / 2)
    outcome = em_gaussian.estimate(read_counts(CELLS, WORKED, noise), em_gaussian.Options())
    np.testing.assert_allclose(outcome.information[0], -hessian(objective, top), atol=1e-4)


def test_gaussian_errors_allow_for_the_tails_of_rare_events():
    """The Hessian alone would give errors a quarter too small here."""
    model = network({"X": 0}, {"0 -> X": "k"}, {"k": 0.4})
    counts = np.random.default_rng(0).poisson(0.4, (300, 257)).cumsum(axis=1)
    found = [row(fit("em-gaussian", model, table(range(257), X=x)), "k") for x in counts]
    spread = np.std([each.estimate for each in found])
    assert np.median([each.sd for each in found]) == pytest.approx(spread, rel=0.12)


def test_arrowhead_algebra_equals_dense_algebra():
    rng, shared = np.random.default_rng(0), np.array([False, True, False, True])
    first, second = (root @ root.mT for root in rng.normal(size=(2, 3, 4, 6)))
    places = np.eye(12)[np.where(shared, np.arange(4), np.arange(12).reshape(3, 4))]
    dense = [(places.mT @ each @ places).sum(axis=0) for each in (first, second)]
    inverse = np.linalg.pinv(dense[0])

    @jax.jit
    def ours():
        found = blocks.invert(first, np.ones((3, 4), bool), shared)
        return found.by_subject(), found.around(second)

    expected = [places @ each @ places.mT for each in (inverse, inverse @ dense[1] @ inverse)]
    np.testing.assert_allclose(ours(), expected, atol=1e-10)


def test_measurement_noise_enters_the_kalman_gain():
    problem = read_counts(CELLS, WORKED, noise_variance=2.0)
    change, steps, exposure = arrays(problem)
    mean = np.exp(TRUE_LOG_RATES[0]) * exposure[0]
    median, slope, curvature = gamma_median.derivatives(mean)
    loadings = change * slope
    gain = (loadings * mean).T @ np.linalg.inv((loadings * mean) @ loadings.T + 2 * np.eye(4))
    latent = expect(problem.counts, np.exp(TRUE_LOG_RATES))
    z = mean + gain @ (steps[0] - change @ (median + mean * curvature / 2))
    np.testing.assert_allclose(latent.z[:, 0, 0], z, atol=1e-5)
    np.testing.assert_allclose(
        latent.variance[:, 0, 0], mean * (1 - np.diag(gain @ loadings)), 1e-5
    )


@pytest.mark.parametrize("size", [1, 3000])
def test_poisson_fit_of_birth_and_death_equals_skellam(size):
    """With a rate that switches within an interval, and with counts far from 0."""
    model = network(
        {"X": 20 * size},
        {"0 -> X": "k", "X -> 0": "d * X"},
        {"k1": 30 * size, "k2": 9 * size, "d": 1},
        switching={"k": ["k1", 1.03, "k2"]},
    )
    dataset = simulated(model, times="0:2.4:0.1", process="gillespie")
    times, x = dataset.series[0].times, dataset.series[0].columns["X"]
    before = np.diff(np.minimum(times, 1.03))

    def objective(log_rates):
        k1, k2, d = np.exp(log_rates)
        births = k1 * before + k2 * (0.1 - before)
        return (
            stats.skellam.logpmf(np.diff(x), births, d * x[:-1] * 0.1).sum() + log_rates.sum() / 2
        )

    fitted = fit("em-poisson", model, dataset)
    top = log_rates(fitted)
    assert fitted.metrics["log_likelihood"] == pytest.approx(
        objective(top) - top.sum() / 2, abs=1e-5
    )
    covariance = np.linalg.inv(-hessian(objective, top, 1e-3 / size**0.25))
    slopes = [(objective(top + h) - objective(top - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(covariance @ slopes, 0, atol=1e-4)
    errors = np.sqrt(np.diag(covariance) * max(fitted.metrics["dispersion"], 1))
    np.testing.assert_allclose([e.sd / e.estimate for e in fitted.estimates], errors, rtol=1e-2)


def test_poisson_likelihood_of_bursts_equals_brute_force():
    model = network({"X": 40}, {"0 -> 7 X": "k", "X -> 0": "d * X"}, {"k": 5, "d": 1})
    x = np.array([40, 44, 39, 50, 41, 38, 44])
    fitted = fit("em-poisson", model, table(0.1 * np.arange(7), X=x))
    bursts = np.arange(60)[:, None]
    terms = stats.poisson.pmf(bursts, 0.1 * row(fitted, "k").estimate) * stats.poisson.pmf(
        7 * bursts - np.diff(x), 0.1 * row(fitted, "d").estimate * x[:-1]
    )
    assert fitted.metrics["log_likelihood"] == pytest.approx(np.log(terms.sum(0)).sum(), abs=1e-6)


def test_conservation_law_needs_the_pseudo_determinant():
    reactions = {"A -> B": "a * A", "B -> A": "b * B"}
    model = network({"A": 3, "B": 60}, reactions, {"a": 2, "b": 0.5})
    dataset = simulated(model, times="0:0.4:0.05", process="gillespie")
    fitted = fit("em-gaussian", model, dataset)
    expected = gaussian_log_likelihood(read_counts(model, dataset), log_rates(fitted))
    assert fitted.metrics["log_likelihood"] == pytest.approx(expected)
    assert fitted.metrics["degrees_of_freedom"] == 8 - 2
    given = arrays(read_counts(model, dataset))
    np.testing.assert_allclose(
        log_rates(fit("em", model, dataset)), np.log(plain.em(*given)[0]), atol=1e-3
    )


def test_datasets_stacked_in_one_call_give_the_same_fits():
    datasets = [simulated(CELLS, index, every=10, intervals=5) for index in range(4)]
    method, rngs = choose_method("em", CELLS), [np.random.default_rng(0)] * 4
    alone, stacked = (fit_all(method, CELLS, datasets, rngs, size) for size in (1, 4))
    np.testing.assert_allclose(
        list(map(log_rates, stacked)), list(map(log_rates, alone)), atol=1e-6
    )
