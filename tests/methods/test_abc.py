"""ABC samples a known distribution at each threshold; that is what it is held to."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.methods.fitting import fit_all
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

Y = np.array([1.2, 0.1, 2.3, np.nan, 1.6])
KNOWN = Y[~np.isnan(Y)]


def mean_model(observation="Normal(mu, 1)", **parameters):
    parameters = {"mu": "Normal(0, 2)", **parameters}
    return load_model({"parameters": parameters, "observations": {"y": observation}})


def dataset_of(model, y):
    return read_datasets(pd.DataFrame({"t": range(len(y)), "y": y}), model)[0]


def fitted(model, y, **options):
    method = choose_method({"name": "abc", "predictions": "none", **options}, model)
    return method.fit(model, dataset_of(model, y), np.random.default_rng(0))


def assert_moments(fit, grid, density):
    weights = density / density.sum()
    mean, draws = weights @ grid, fit.groups["posterior"]["mu"].values
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(fit.estimates[0].ess))
    assert draws.std() == pytest.approx(sd, rel=0.08)


def test_the_likelihood_distance_gives_the_prior_within_a_likelihood_ratio_region():
    fit = fitted(mean_model(), Y)
    grid = np.linspace(-5, 5, 4001)
    distances = -stats.norm.logpdf(KNOWN, grid[:, None]).sum(axis=1)
    assert fit.status == "ok"
    assert fit.metrics["threshold"] - distances.min() == pytest.approx(10.83 / 2, abs=0.5)
    assert_moments(fit, grid, stats.norm.pdf(grid, 0, 2) * (distances <= fit.metrics["threshold"]))


def test_the_euclidean_distance_gives_the_prior_times_the_chance_of_coming_close():
    fit = fitted(mean_model(), Y, distance="euclidean")
    grid = np.linspace(-5, 5, 1001)
    radius = len(KNOWN) * (fit.metrics["threshold"] * KNOWN.std()) ** 2
    chance = stats.ncx2.cdf(radius, len(KNOWN), ((KNOWN - grid[:, None]) ** 2).sum(axis=1))
    assert fit.status == "ok"
    assert_moments(fit, grid, stats.norm.pdf(grid, 0, 2) * chance)


def test_counts_that_match_exactly_give_the_posterior():
    fit = fitted(mean_model("Poisson(mu)", mu="Gamma(2, 0.5)"), [3, 5], distance="manhattan")
    grid = np.linspace(0, 20, 2001)
    assert fit.metrics["threshold"] == 0
    assert_moments(fit, grid, stats.gamma.pdf(grid, 2 + 8, scale=1 / 2.5))


def test_two_modes_keep_their_prior_weights():
    fit = fitted(mean_model("Normal(mu^2, 0.05)", mu="Normal(0.5, 1)"), [1.0])
    positive = (fit.groups["posterior"]["mu"].values > 0).mean()
    assert positive == pytest.approx(1 / (1 + np.exp(-1)), abs=0.04)


def test_a_spent_budget_and_a_biased_noise_level_are_warned_of():
    fit = fitted(mean_model(), Y, distance="euclidean", threshold=0.0, particles=100, budget=20_000)
    assert "raise `budget`" in fit.message and fit.metrics["simulations"] <= 20_000
    noisy = mean_model("Normal(mu, noise)", noise="HalfNormal(2)")
    assert "biases `noise`" in " ".join(
        fitted(noisy, Y, distance="euclidean", particles=50).warnings
    )


def test_datasets_that_share_device_calls_get_the_same_answers():
    model = mean_model()
    method = choose_method({"name": "abc", "particles": 200, "predictions": "none"}, model)
    datasets = [dataset_of(model, Y + shift) for shift in (0, 1)]
    alone, stacked = (
        fit_all(method, model, datasets, [np.random.default_rng(i) for i in (0, 1)], batch)
        for batch in (1, 2)
    )
    for one, other in zip(alone, stacked, strict=True):
        assert one.estimates[0].estimate == pytest.approx(other.estimates[0].estimate)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("cooling", {}, "numbers of changes"),
        ("gene_expression_filtered", {"distance": "euclidean"}, "filtered"),
        ("regional_epidemic", {}, "needs a prior"),
        ("gene_expression", {"budget": 100}, "method.budget"),
    ],
)
def test_what_it_cannot_fit_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        choose_method({"name": "abc", **options}, load_model(model))
