"""Where merging loses nothing, Kim's filter must equal the sum over all paths of regimes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import norm, poisson

from switchray.likelihood.filtered.starts import persistent_starts
from switchray.methods.result import QUANTILES
from tests.likelihood.filtered.oracles import (
    dense_by_row,
    enumerated,
    joint_states,
    outputs,
    over_gap,
    problem,
    series,
    up_to,
)

# The state is seen without error, so its past matters only through the last regime.
AUTOREGRESSION = {
    "states": {"x": "Normal(0, 1)"},
    "covariates": {"u": "next"},
    "parameters": {"stay": {"start": 1, "max": 2}, "slope": {"start": 0.8}, "mu": {"start": 1.5}},
    "regimes": {
        "calm": {
            "initial": "0.4 + u",
            "transitions": {"calm": "stay"},
            "updates": {"x": "0.3 * x"},
            "process_noise": {"x": 0.2},
            "observations": {"y": "x"},
        },
        "wild": {
            "states": {"x": "Normal(1, 2)"},
            "transitions": {"calm": "slope * u - 1"},
            "updates": {"x": "0.9 * x + u"},
            "process_noise": {"x": 1.1},
            "observations": {"y": "x + mu"},
        },
    },
}
RNG = np.random.default_rng(5)
U, Y = RNG.normal(size=7), RNG.normal(0.5, 1, size=7)


def autoregression(y, stay=1.0, slope=0.8, mu=1.5):
    def given(path):
        moves = [
            (np.eye(1) * (0.3, 0.9)[k], k * u, np.eye(1) * (0.2, 1.1)[k])
            for k, u in zip(path[1:], U[1:], strict=True)
        ]
        states = joint_states([path[0]], [[(1, 4)[path[0]]]], moves)
        sensors = [(np.eye(1), np.array([mu * k]), np.zeros((1, 1))) for k in path]
        return dense_by_row(states, sensors, y).log_likelihood

    chances = [softmax([[stay, 0], [slope * u - 1, 0]], axis=1) for u in U[1:]]
    return enumerated(softmax([0.4 + U[0], 0]), chances, given)


@pytest.mark.slow
def test_a_switching_autoregression():
    fitted = problem(AUTOREGRESSION, series(range(7), y=Y, u=U))
    found = outputs(fitted, [1, 0.8, 1.5], pointwise=True)
    exact = [autoregression(up_to(Y, row)) for row in range(7)]
    assert fitted.log_likelihood([[1, 0.8, 1.5]])[0] == pytest.approx(exact[-1][0], abs=1e-10)
    assert_allclose(found["log_likelihood/y"][0, 0].cumsum(), [each[0] for each in exact])
    filtered = np.array([each[1][row] for row, each in enumerate(exact)])
    assert_allclose(found["states/filtered_probability"][0], filtered, atol=1e-10)
    assert_allclose(found["states/filtered_mean"][0, :, 0], Y - 1.5 * filtered[:, 1], atol=1e-10)

    first = found["posterior_predictive/y"][:, 0, 0, None]
    assert_allclose(norm([0, 2.5], [1, 2]).cdf(first) @ softmax([0.4 + U[0], 0]), QUANTILES, 1e-5)
    assert_allclose(found["states/smoothed_probability"][0], exact[-1][1], atol=1e-10)
    assert_allclose(found["states/smoothed_mean"][0, :, 0], Y - 1.5 * exact[-1][1][:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_the_gradient_with_a_missing_last_row(reverse):
    y, point = up_to(Y, 5), np.array([1, 0.8, 1.5])
    fitted = problem(AUTOREGRESSION, series(range(7), y=y, u=U))
    exact = [
        (autoregression(y, *point + step)[0] - autoregression(y, *point - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    assert_allclose(fitted.value_and_gradient(point[None], reverse)[1][0], exact, atol=1e-7)


@pytest.mark.slow
def test_a_skipped_occasion_is_a_row_without_observations():
    blank, kept = np.where(np.arange(7) == 3, np.nan, Y), np.arange(7) != 3
    u = np.where(kept, U, U[4])
    whole = problem(AUTOREGRESSION, series(range(7), y=blank, u=u))
    skipping = problem(AUTOREGRESSION, series(np.arange(7)[kept], y=Y[kept], u=U[kept]))
    x = np.array([[1, 0.8, 1.5]])
    assert_allclose(skipping.log_likelihood(x), whole.log_likelihood(x), rtol=1e-13)
    smoothed = [outputs(each, x)["states/smoothed_mean"][0] for each in (skipping, whole)]
    assert_allclose(smoothed[0], smoothed[1][kept])


def test_subjects_of_any_length_add_up():
    rng, x = np.random.default_rng(1), np.array([[1, 0.8, 1.5]])
    subjects = [
        series(range(n), str(n), y=rng.normal(size=n), u=rng.normal(size=n))
        for n in (1, 5, 40, 200, 7)
    ]
    alone = sum(problem(AUTOREGRESSION, each).log_likelihood(x) for each in subjects)
    assert_allclose(problem(AUTOREGRESSION, *subjects).log_likelihood(x), alone, rtol=1e-13)


@pytest.mark.slow
def test_extreme_odds_and_outliers_stay_finite():
    y = np.where(np.arange(7) == 3, 1e4, Y)
    fitted = problem(AUTOREGRESSION, series(range(7), y=y, u=U))
    value, gradient = fitted.value_and_gradient(np.array([[800.0, 0.8, 1.5]]))
    assert np.isfinite(value).all() and np.isfinite(gradient).all()
    found = outputs(fitted, [800, 0.8, 1.5])
    assert all(np.isfinite(found[name]).all() for name in found if not name.startswith("regimes/"))
    assert found["regimes/expected_duration"][0, 0] == np.inf  # the regime is never left
    assert_allclose(found["regimes/long_run_share"][0], [1, 0])


def test_persistent_starts_move_only_the_transitions_within_their_bounds():
    layout = problem(AUTOREGRESSION, series(range(3), y=Y[:3], u=[1, 2, 3])).layout
    lower, upper = np.full(3, -np.inf), np.array([2, np.inf, np.inf])
    found = persistent_starts(layout, np.array([[1, 0.8, 1.5]]), lower, upper)
    assert_allclose(found, [[2, -1, 1.5]], atol=0.01)


@pytest.mark.slow
def test_counts_under_three_regimes_without_states():
    """The departing row's covariate drives the switch, and replicates share a regime."""
    logits = np.array([[0, -1, -2], [0, 1.5, 0.3], [0, 0, 0.5]])
    model = {
        "covariates": ["u"],
        "parameters": {"rate": {"start": 2}},
        "regimes": {
            name: {
                "transitions": {"b": f"{row[1]} + u", "c": float(row[2])},
                "observations": {"n": f"Poisson({k + 1} * rate)"},
            }
            for k, (name, row) in enumerate(zip("abc", logits, strict=True))
        },
    }
    times, n = np.array([0, 1, 1, 2.5, 9, 10]), np.array([1, 7, 5, np.nan, 0, 3])
    chances = [softmax(logits + np.array([0, u, 0]), axis=1) for u in U[:5]]
    chances[1] = np.eye(3) + 1e-300
    exact = enumerated(np.ones(3) / 3, chances, lambda k: np.nansum(poisson(2 + 2 * k).logpmf(n)))
    fitted = problem(model, series(times, n=n, u=U[:6]))
    found = outputs(fitted, [2.0], pointwise=True)
    assert fitted.log_likelihood([[2.0]])[0] == pytest.approx(exact[0], abs=1e-10)
    assert np.nansum(found["log_likelihood/n"]) == pytest.approx(exact[0], abs=1e-10)
    assert_allclose(found["states/smoothed_probability"][0], exact[1], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 4])
def test_one_switch_a_row_whatever_the_gap_and_the_changepoints(size):
    """The long gap is cut into several steps, and a schedule changes within it."""
    names, times = [f"x{i}" for i in range(size)], np.array([0, 0.5, 1, 6, 6.5])
    y = np.random.default_rng(2).normal(size=(5, size))
    model = {
        "states": dict.fromkeys(names, "Normal(0, 1)"),
        "switching": {"level": [0, "tau", 1]},
        "parameters": {"tau": {"start": 4}},
        "observations": {name: name for name in names},
        "regimes": {
            regime: {
                "transitions": {regime: 1},
                "equations": {name: f"level - {rate} * {name}" for name in names},
                "process_noise": dict.fromkeys(names, noise),
            }
            for regime, rate, noise in (("slow", 0.2, 0.5), ("fast", 1.0, 2.0))
        },
    }

    def given(path):
        total = norm.logpdf(y[0]).sum()
        for row, k in enumerate(path[1:], start=1):
            rate, gap = (0.2, 1.0)[k], times[row] - times[row - 1]
            kept, _, variance = over_gap(np.eye(1) * -rate, np.eye(1) * (0.5, 2.0)[k], gap)
            mean = kept[0] * y[row - 1] - np.expm1(-rate * np.clip(times[row] - 4.2, 0, gap)) / rate
            total += norm(mean, variance[0] ** 0.5).logpdf(y[row]).sum()
        return total

    exact = enumerated([0.5, 0.5], [softmax(np.eye(2), axis=1)] * 4, given)
    fitted = problem(model, series(times, **dict(zip(names, y.T, strict=True))), substeps=128)
    assert fitted.log_likelihood([[4.2]])[0] == pytest.approx(exact[0], abs=1e-7)
    assert_allclose(outputs(fitted, [4.2])["states/smoothed_probability"][0], exact[1], atol=1e-7)


@pytest.mark.slow
def test_a_long_forecast_still_switches_once_for_each_usual_gap():
    model = {
        "parameters": {"stay": {"start": 7}},
        "regimes": {
            "on": {"transitions": {"on": "stay"}, "observations": {"y": "Normal(0, 1)"}},
            "off": {"transitions": {"off": "stay"}, "observations": {"y": "Normal(100, 1)"}},
        },
    }
    found = outputs(problem(model, series([0, 1], y=[0, 0])), [7.0], forecast=1500)
    off = (1 - np.tanh(3.5) ** found["predictions/time"][0, -1] / np.tanh(3.5)) / 2
    assert found["predictions/y"][3, 0, -1] == pytest.approx(norm.ppf(0.5 / (1 - off)), abs=1e-4)
