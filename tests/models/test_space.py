import math

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

from switchray.errors import FitError
from switchray.models.space import PriorSpace
from switchray.models.unknowns import Layout
from switchray.spec.families import FAMILIES
from switchray.spec.load import load_model
from tests.small import dataset_of

PRIORS = {
    "Normal": {"loc": 1, "scale": 2},
    "LogNormal": {"loc": 1, "scale": 0.5},
    "StudentT": {"df": 3, "loc": 1, "scale": 2},
    "Cauchy": {"loc": 1, "scale": 2},
    "Laplace": {"loc": 1, "scale": 2},
    "Logistic": {"loc": 1, "scale": 2},
    "Gumbel": {"loc": 1, "scale": 2},
    "TruncatedNormal": {"loc": 1, "scale": 2, "low": 4},
    "TruncatedCauchy": {"loc": 1, "scale": 2, "low": -1, "high": 9},
    "HalfNormal": {"scale": 2},
    "HalfCauchy": {"scale": 2},
    "Uniform": {"low": -1, "high": 3},
    "LogUniform": {"low": 0.1, "high": 30},
    "Exponential": {"rate": 2},
    "Gamma": {"concentration": 0.5, "rate": 2},
    "InverseGamma": {"concentration": 3, "rate": 2},
    "Chi2": {"df": 3},
    "Beta": {"concentration1": 2, "concentration0": 0.7},
    "Weibull": {"scale": 2, "concentration": 1.5},
    "Pareto": {"scale": 2, "alpha": 3},
}


def space_of(parameters, mean, **more):
    observations = {"y": f"Normal({mean}, 1)"}
    model = load_model({"parameters": parameters, "observations": observations, **more})
    if model.open_switching:
        model = model.with_counts({"m": model.open_switching["m"].changes[-1]})
    return PriorSpace(Layout(model, dataset_of([0, 1], y=[0, 1])))


@pytest.mark.parametrize("family", [name for name, entry in FAMILIES.items() if entry.prior])
def test_a_standard_normal_maps_onto_numpyros_prior(family):
    written = ", ".join(f"{key}={value}" for key, value in PRIORS[family].items())
    space = space_of({"a": f"{family}({written})"}, "a")
    z = np.array([[-4.5], [-1.3], [0.0], [0.4], [4.5]])
    x = space.to_x(z)
    exact = getattr(numpyro, family)(**{key: float(v) for key, v in PRIORS[family].items()})
    density = np.asarray(exact.log_prob(x[:, 0]))

    assert space.log_prior(x) == pytest.approx(density, abs=1e-6)
    assert space.to_z(x) == pytest.approx(z, abs=1e-6)
    by_change_of_variables = np.exp(stats.norm.logpdf(z[:, 0]) - density)
    assert space.pull_back(z, np.ones_like(z))[:, 0] == pytest.approx(by_change_of_variables, 1e-3)
    values, slopes = jax.jit(lambda z: jax.jvp(lambda z: space.to_x(z, "jax"), (z,), (z**0,)))(z)
    assert np.asarray(values) == pytest.approx(x, rel=1e-6)
    assert np.asarray(slopes)[:, 0] == pytest.approx(by_change_of_variables, rel=1e-3)


def test_a_prior_may_depend_on_another_parameter():
    space = space_of({"s": "LogNormal(0, 1)", "a": "Normal(1, s)"}, "a")
    z = np.array([[0.5, 2.0]])
    s = math.exp(0.5)
    assert space.to_x(z)[0] == pytest.approx([s, 1 + 2 * s])
    assert space.pull_back(z, np.array([[0.0, 1.0]]))[0] == pytest.approx([2 * s, s])


def test_ordered_times_keep_their_gap_and_are_renormalised():
    schedule = {"changes": [4], "values": "Normal()", "times": "Uniform(0, 100)", "min_gap": 7}
    space = space_of({}, "m", switching={"m": schedule})
    times = space.to_x(space.draw(4000, np.random.default_rng(0)))[:, -4:]
    assert np.diff(times).min() >= 7
    assert stats.kstest(times[:, 0], stats.beta(1, 4, 0, 79).cdf).pvalue > 0.001
    assert space.log_mass == pytest.approx(math.log(0.79**4 / 24), abs=0.03)


def test_times_with_unlike_priors_and_bounds():
    parameters = {"s": "Normal(0, 1)", "u": "Normal(1, 1)"}
    space = space_of(parameters, "m", switching={"m": [0, "s", 1, "u", 2]})
    assert space.log_mass == pytest.approx(stats.norm.logcdf(2**-0.5), abs=0.02)
    assert space.log_prior(np.array([[1.0, 0.0]])) == -np.inf


def test_times_that_cannot_be_in_order_are_refused():
    parameters = {"s": "Normal(50, 1)", "u": "Normal(1, 1)"}
    space = space_of(parameters, "m", switching={"m": [0, "s", 1, "u", 2]})
    with pytest.raises(FitError, match="order"):
        space.draw(10, np.random.default_rng(0))
