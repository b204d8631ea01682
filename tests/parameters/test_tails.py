"""Data may pull a parameter any distance into either tail of its prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jobs.random_models.cases import ROWS, Units, random_case
from jobs.random_models.checks import Outcome, check
from jobs.random_models.distributions import OBSERVATIONS, PRIOR_FAMILIES, Prior
from tests.small import dataset_of, draws, fitted, model_of

pytestmark = pytest.mark.slow


# A Normal prior is left behind by 70 standard deviations.
@pytest.mark.parametrize(("centre", "width", "data"), [(12, 3, 250), (100, 3, -150)])
@pytest.mark.parametrize("family", PRIOR_FAMILIES)
def test_the_posterior_is_exact_far_out_in_a_tail(family, centre, width, data):
    case = replace(
        random_case(0, "level"),
        observation=OBSERVATIONS[0],
        priors={"a": Prior(family, centre, width, is_positive=False)},
        units=Units(),
        is_correlated=False,
        y=data + np.linspace(-4, 4, ROWS),
        sides=np.zeros(ROWS),
    )
    assert check(case) == Outcome("right")


@pytest.mark.parametrize(
    ("prior", "counts", "exact"),
    [
        ("Gamma(2, 1)", [990, 1010] * 10, stats.gamma(20002, 0, 1 / 21)),
        ("Gamma(0.001, 0.001)", [3, 5] * 10, stats.gamma(80.001, 0, 1 / 20.001)),
        ("Gamma(0.001, 0.001)", [0] * 19 + [1], stats.gamma(1.001, 0, 1 / 20.001)),
    ],
)
def test_a_poisson_rate_has_its_conjugate_posterior(prior, counts, exact):
    model = model_of(f"{{parameters: {{a: '{prior}'}}, observations: {{y: Poisson(a)}}}}")
    fit = fitted(model, dataset_of(range(20), y=counts), predictions="none")
    assert fit.status == "ok"
    assert stats.kstest(draws(fit, "a"), exact.cdf).statistic < 0.07


def test_a_noise_scale_is_not_held_back_by_its_prior():
    model = model_of("{parameters: {s: HalfNormal(1)}, observations: {y: 'Normal(0, s)'}}")
    fit = fitted(model, dataset_of(range(100), y=[-1000, 1000] * 50), predictions="none")
    s = np.linspace(90, 110, 2001)
    log_density = -100 * np.log(s) - 0.5e8 / s**2 - s**2 / 2
    cdf = np.exp(log_density - log_density.max()).cumsum()
    assert stats.kstest(np.interp(draws(fit, "s"), s, cdf / cdf[-1]), "uniform").statistic < 0.07
