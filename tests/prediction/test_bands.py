import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from switchray.prediction import bands, mixtures
from switchray.prediction.bands import QUANTILES, posterior_bands
from switchray.prediction.mixtures import Component


def test_bands_of_a_long_series_use_all_the_draws_a_few_at_a_time():
    rng, sizes = np.random.default_rng(0), []
    x = rng.standard_normal((2000, 300))  # a row of the path for each unknown

    def quantities(batch):
        sizes.append(len(batch))
        path = batch[:, None]
        return {"state": path, "y": mixtures.single("Normal", (path, np.ones_like(path)))}

    found = posterior_bands(quantities, x, rng, cells=2_000_000)
    assert (sum(sizes), max(sizes)) == (bands.BAND_DRAWS, 16)
    for name, sd in (("state", 1), ("y", 2**0.5)):
        covered = np.diff(stats.norm(0, sd).cdf(found[name][[0, -1]]), axis=0)
        assert covered.mean() == pytest.approx(0.95, abs=0.012)


def test_the_bands_of_a_point_estimate_are_exact():
    rate = np.array([[[0.3, 4.0, 250.0]]])
    found = posterior_bands(
        lambda _: {"n": mixtures.single("Poisson", [rate])}, np.zeros((1, 0)), None, cells=3
    )
    assert_allclose(found["n"][:, 0], stats.poisson(rate[0]).ppf(np.array(QUANTILES)[:, None]))


def test_a_mixture_of_two_families_is_sampled_and_scored_alike():
    def cell(*members):
        return np.reshape(members, (1, 1, 1, -1))

    mixture = [
        Component("Normal", cell(0.2, 0.5), (cell(-3.0, 1.0), cell(1.0, 0.5))),
        Component("Laplace", cell(0.3), (cell(4.0), cell(2.0))),
    ]
    parts = (0.2, stats.norm(-3, 1)), (0.5, stats.norm(1, 0.5)), (0.3, stats.laplace(4, 2))

    def cdf(y):
        return sum(weight * part.cdf(y) for weight, part in parts)

    y = np.array([[1.3]])
    assert_allclose(np.exp(mixtures.log_tails(mixture, y)).ravel(), [cdf(1.3), 1 - cdf(1.3)])
    assert_allclose(np.exp(mixtures.log_density(mixture, y)), sum(w * p.pdf(1.3) for w, p in parts))
    assert_allclose(mixtures.centre(mixture), -0.6 + 0.5 + 1.2)
    drawn = mixtures.sample(mixture, np.random.default_rng(0), 5000).ravel()
    assert stats.kstest(drawn, cdf).pvalue > 0.01
