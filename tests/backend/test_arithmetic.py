"""Our own elementary functions and loop fusion, against NumPy, SciPy and plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from switchray.backend import special_functions as ours
from switchray.backend.fusion import fits_one_loop, in_one_loop
from switchray.evaluation.scope import Scope
from switchray.spec.expressions import Call, Name

WIDE = np.random.default_rng(0).standard_normal(3000) * np.geomspace(1e-8, 1e7, 3000)


@pytest.mark.parametrize(
    ("name", "exact", "slope"),
    [
        ("sin", np.sin, np.cos),
        ("cos", np.cos, lambda x: -np.sin(x)),
        ("sigmoid", special.expit, lambda x: special.expit(x) * special.expit(-x)),
        ("softplus", special.softplus, special.expit),
    ],
)
def test_functions_of_a_model_and_their_slopes(name, exact, slope):
    def evaluated(x, backend="jax"):
        return Scope({"x": x}, backend=backend).evaluate(Call(name, (Name("x"),)))

    x = np.append(WIDE, 0.0)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(evaluated)))(x)
    for found in (values, evaluated(x, "numpy")):
        np.testing.assert_allclose(found, exact(x), rtol=1e-14, atol=1e-300)
    np.testing.assert_allclose(slopes, slope(x), rtol=1e-14, atol=1e-15)


def test_special_functions_hold_over_their_range():
    log, log1p, log_rising = map(jax.jit, (ours.log, ours.log1p, ours.log_rising))
    x = np.geomspace(1e-300, 1e300, 1001)
    assert np.asarray(log(x)) == pytest.approx(np.log(x), rel=1e-15, abs=1e-15)
    small = np.concatenate([x[:520], -x[:500], np.linspace(-0.9, 0.9, 50)])
    assert np.asarray(log1p(small)) == pytest.approx(np.log1p(small), rel=2e-15, abs=0)
    edges = np.array([0, np.inf, -1, np.nan])
    np.testing.assert_equal(np.asarray(log(edges)), [-np.inf, np.inf, np.nan, np.nan])
    x, n = np.meshgrid(np.geomspace(1e-3, 1e4, 15), [0, 0.5, 3, 1e6])
    exact = special.gammaln(x + n) - special.gammaln(x)
    assert np.asarray(log_rising(x, n)) == pytest.approx(exact, rel=1e-10, abs=1e-9)


def test_powers_of_any_sign():
    base, exponent = np.meshgrid([-3, -1, 0, 1e-9, 0.5, 1, 7, 1e9], [-3, -0.5, 0, 1, 2, 2.5, 3])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(ours.power)(base, exponent), base**exponent, rtol=1e-13)


def test_one_loop_changes_no_value():
    def plain(x, shared, count):
        return {"a": x * shared + count, "b": (jnp.where(x > 0, x / shared, x), x**3)}

    def fused(*arguments):
        return in_one_loop(lambda: plain(*arguments))

    def results(function):
        def one(x):
            return function(x, jnp.asarray(3.0), jnp.asarray(2))

        x = np.array([-2, 0, 1, 2, np.nan, np.inf] * 8)
        return jax.tree.leaves(jax.jit(jax.vmap(one))(x))

    np.testing.assert_allclose(results(fused), results(plain), rtol=1e-15)


def test_only_plain_scalar_arithmetic_goes_into_one_loop():
    x = jnp.asarray(2.0)
    assert fits_one_loop(lambda: (x * x, ours.sin(x) / ours.log(x)))
    assert not fits_one_loop(lambda: (x * x, jax.jit(jnp.exp)(x)))
    assert not fits_one_loop(lambda: (x * x, x * jnp.ones(3)))
