"""Gradients against closed forms, finite differences and the adjoint equation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy.integrate import solve_ivp
from scipy.stats import norm

from switchray.data.dataset import Dataset, Series
from switchray.errors import InputError
from switchray.likelihood.differentiable import LogLikelihood
from switchray.likelihood.problem import Problem
from switchray.spec.load import load_model

TIMES = np.arange(0, 4.01, 0.25)
Y = 5 * np.exp(-0.9 * TIMES) + 0.2 * np.cos(7 * TIMES)
DECAY = {
    "states": {"x": "x0"},
    "equations": {"x": "-k * x"},
    "switching": {"k": ["k1", "tau", "k2"]},
    "parameters": {name: {"start": 1} for name in ("x0", "k1", "k2", "tau")},
    "observations": {"y": "Normal(x, 0.1)"},
}
POINT = {"x0": 5.0, "k1": 1.0, "k2": 3.0, "tau": 2.3}
SOLVERS_AND_MODES = pytest.mark.parametrize(
    ("solver", "reverse"),
    [("lanes", False), ("lanes", True), ("adaptive", False), ("adaptive", True)],
)


def dataset(times=TIMES, **columns):
    return Dataset("", (Series(times, columns),))


def decay_closed_form(x0, k1, k2, tau):
    """With tau on a row, the derivative is the one from below."""
    before, after = np.minimum(TIMES, tau), np.maximum(TIMES - tau, 0)
    x = x0 * np.exp(-k1 * before - k2 * after)
    pull = (Y - x) / 0.1**2 * x
    gradient = [pull.sum() / x0, -pull @ before, -pull @ after, (k2 - k1) * pull @ (tau <= TIMES)]
    return norm.logpdf(Y, x, 0.1).sum(), gradient


def finite_differences(problem, x):
    steps = np.diag(1e-6 * np.abs(x))
    above, below = problem.log_likelihood(x + steps), problem.log_likelihood(x - steps)
    return (above - below) / (2 * np.diag(steps))


@SOLVERS_AND_MODES
def test_decay_matches_its_closed_form(solver, reverse):
    problem = Problem(load_model(DECAY), dataset(y=Y), solver, substeps=32)
    # Between rows, on a row, on the last row, and beyond the data on either side.
    x = np.array([[5, 1, 3, tau] for tau in (2.3, 2.25, 4.0, 9.0)] + [[5, 1, 3, -1.0]])
    expected = [decay_closed_form(*point) for point in x[:-1]]
    value, (d_x0, d_k, _, _) = decay_closed_form(5, 3, 3, 9.0)
    expected.append((value, [d_x0, 0, d_k, 0]))

    values, gradients = problem.value_and_gradient(x, reverse)

    np.testing.assert_allclose(values, [value for value, _ in expected], rtol=1e-6)
    np.testing.assert_allclose(gradients, [slopes for _, slopes in expected], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("reverse", [False, True])
def test_slope_in_a_changepoint_follows_the_adjoint_formula(reverse):
    """dL/dtau = lambda(tau) . (f before - f after), with lambda solved backward by SciPy."""
    model = {
        "states": {"u": 1.0, "v": 0.5},
        "equations": {"u": "a * u - u * v", "v": "u * v - 0.7 * v"},
        "switching": {"a": [1.2, "tau", 0.4]},
        "parameters": {"tau": {"start": 1}},
        "observations": {"y": "Normal(v, 1)"},
    }
    tau, tight = 1.6, {"rtol": 1e-10, "atol": 1e-12}

    def field(_, state, a):
        u, v = state
        return np.array([a * u - u * v, u * v - 0.7 * v])

    at_tau = solve_ivp(field, (0, tau), [1, 0.5], args=(1.2,), **tight).y[:, -1]
    path = solve_ivp(field, (tau, 4), at_tau, args=(0.4,), dense_output=True, **tight).sol

    def adjoint_field(time, adjoint):
        u, v = path(time)
        return -adjoint @ np.array([[0.4 - v, -u], [v, u - 0.7]])

    adjoint = np.zeros(2)
    for row in np.flatnonzero(tau < TIMES)[::-1]:
        adjoint = adjoint + np.array([0, Y[row] - path(TIMES[row])[1]])
        span = (TIMES[row], max(TIMES[row - 1], tau))
        adjoint = solve_ivp(adjoint_field, span, adjoint, **tight).y[:, -1]
    expected = adjoint @ (field(tau, at_tau, 1.2) - field(tau, at_tau, 0.4))

    problem = Problem(load_model(model), dataset(y=Y), substeps=16)
    gradient = problem.value_and_gradient(np.array([[tau]]), reverse)[1]
    assert gradient[0, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("likelihood", ["independent", "filtered"])
def test_network_with_subjects_and_gaps_matches_finite_differences(likelihood, reverse):
    spread = "sqrt(var(P) + noise^2)" if likelihood == "independent" else "noise"
    model = {
        "states": {"P": "P0"},
        "reactions": {"0 -> P": "k", "P -> 0": "d * P^2"},
        "switching": {"k": ["a", "tau", "b", "tau + 1", "a"]},
        "parameters": {name: {"start": 1} for name in ("a", "b", "tau", "d", "noise")}
        | {"P0": {"start": 1, "per": "subject"}},
        "observations": {"y": f"Normal(P, {spread})"},
        "likelihood": likelihood,
    }
    gappy = np.where(np.arange(len(Y)) % 5 == 2, np.nan, Y + 4)
    series = [
        Series(TIMES[:rows], {"y": gappy[:rows]}, subject=str(rows)) for rows in (3, 17, 9, 12, 6)
    ]
    problem = Problem(load_model(model), Dataset("", tuple(series)), substeps=2)
    x = np.array([6, 2, 1.1, 0.2, 0.7, 9, 8, 7, 8.5, 9.5])

    gradient = problem.value_and_gradient(x[None], reverse)[1][0]

    np.testing.assert_allclose(gradient, finite_differences(problem, x), rtol=1e-5, atol=1e-7)
    if not reverse:
        function = LogLikelihood(problem.model, problem.dataset, substeps=2)
        value, slopes = function.value_and_gradient(problem.values(x))
        assert value == pytest.approx(problem.log_likelihood(x[None])[0])
        np.testing.assert_allclose(problem.layout.flatten(slopes), gradient, rtol=1e-9)


@pytest.mark.parametrize("reverse", [False, True])
def test_roots_of_a_state_that_starts_empty_have_a_gradient(reverse):
    """The slope of a root is infinite at 0, but no parameter moves the state there."""
    model = {
        "states": {"h": 0},
        "equations": {"h": "inflow - c * sqrt(h) - 0.1 * h^n"},
        "parameters": {name: {"start": 1} for name in ("inflow", "c", "n")},
        "observations": {"y": "Normal(h, 1)"},
    }
    problem, x = Problem(load_model(model), dataset(y=Y)), np.array([2, 0.5, 0.8])
    gradient = problem.value_and_gradient(x[None], reverse)[1][0]
    np.testing.assert_allclose(gradient, finite_differences(problem, x), rtol=1e-5)


def test_jax_vector_field_has_the_same_gradient():
    def field(t, states, values):
        return {"x": -jnp.exp(jnp.log(values["k"])) * states["x"]}

    model = {key: entry for key, entry in DECAY.items() if key != "equations"}
    function = LogLikelihood(load_model({**model, "vector_field": field}), dataset(y=Y))
    gradient = jax.grad(function)(POINT)
    expected = decay_closed_form(**POINT)[1]
    np.testing.assert_allclose([gradient[name] for name in POINT], expected, rtol=2e-3)


@pytest.fixture(scope="module")
def decay():
    return LogLikelihood(load_model(DECAY), dataset(y=Y))


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_function_refines_its_steps_point_by_point(mode):
    """One RK4 step a row is unstable at the faster rates."""
    function = LogLikelihood(load_model(DECAY), dataset(y=Y), mode=mode)
    rates = np.array([0.3, 3, 20, 1000])
    values, gradients = jax.jit(
        jax.vmap(jax.value_and_grad(lambda k: function(POINT | {"k1": k})))
    )(rates)
    expected = [decay_closed_form(**POINT | {"k1": rate}) for rate in rates]
    np.testing.assert_allclose(values, [value for value, _ in expected], atol=0.02)
    np.testing.assert_allclose(gradients, [slopes[1] for _, slopes in expected], 2e-3, atol=0.02)


def test_function_has_second_derivatives(decay):
    curvature = jax.hessian(lambda x0: decay(POINT | {"x0": x0}))(5.0)
    slopes = [decay_closed_form(**POINT | {"x0": x0})[1][0] for x0 in (4.5, 5.5)]
    assert curvature == pytest.approx(slopes[1] - slopes[0], rel=1e-3)


def test_function_serves_in_a_numpyro_model(decay):
    def model():
        tau = numpyro.sample("tau", dist.Normal(2, 1))
        numpyro.factor("data", decay(POINT | {"tau": tau}))

    slope = jax.grad(lambda tau: log_density(model, (), {}, {"tau": tau})[0])(2.3)
    assert slope == pytest.approx(decay_closed_form(**POINT)[1][3] - 0.3, rel=2e-3)


def test_failed_solve_is_minus_infinity_with_a_zero_gradient(decay):
    value, gradient = decay.value_and_gradient(POINT | {"k1": -1e4})
    assert value == -np.inf
    assert all(slope == 0 for slope in gradient.values())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"x0": 1, "k1": 1, "k2": 1}, "needs a value for `tau`"),
        (POINT | {"tua": 1}, "did you mean `tau`"),
        (POINT | {"k1": np.ones(3)}, "`k1` must be a scalar"),
    ],
)
def test_wrong_parameters_are_named(decay, parameters, message):
    with pytest.raises(InputError, match=message):
        decay(parameters)


def test_open_schedule_and_unknown_settings_are_refused():
    with pytest.raises(InputError, match="leaves the number of changes open"):
        LogLikelihood(load_model("cooling"), dataset(temperature=Y))
    with pytest.raises(InputError, match="did you mean `stiff`"):
        LogLikelihood(load_model(DECAY), dataset(y=Y), solver="stif")
