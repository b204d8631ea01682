"""Where the model is linear, filter and smoother must equal one joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from switchray.likelihood.filtered.state_space import MAX_SCALAR_COVARIANCES
from switchray.methods.result import QUANTILES
from tests.likelihood.filtered import oracles
from tests.likelihood.filtered.oracles import (
    dense_by_row,
    joint_states,
    outputs,
    over_gap,
    problem,
    series,
)


def combination(row, names):
    return " + ".join(f"({float(v)!r}) * {name}" for v, name in zip(row, names, strict=True) if v)


def covariance(variances, i, j, correlation):
    matrix = np.diag(variances)
    matrix[i, j] = matrix[j, i] = correlation * np.sqrt(variances[i] * variances[j])
    return matrix


def linear_case(size, discrete):
    """All three noises are correlated; there are covariates, replicates, gaps and blanks."""
    rng = np.random.default_rng(size)
    names = [f"s{size - i}" for i in range(size)]  # not in alphabetical order
    coupling = rng.normal(0, 0.4, (size, size)) * (rng.random((size, size)) < 0.4)
    drift = coupling + np.eye(size) * (0.4 if discrete else -0.6)
    loadings = rng.normal(size=(3, size)) * (rng.random((3, size)) < 0.8)
    start, q = rng.normal(size=size), rng.uniform(0.1, 0.5, size)
    times = np.array(
        [0, 1, 2, 2, 3, 6, 7, 8, 10] if discrete else [0, 0.4, 1, 1, 1.3, 4, 4.5, 5, 6]
    )
    u, y = rng.normal(size=len(times)), rng.normal(size=(len(times), 3))
    y[1, 0] = y[4] = y[6, 1:] = y[7, 2] = np.nan

    dynamics = {name: combination(row, names) for name, row in zip(names, drift, strict=True)}
    dynamics[names[0]] += " + push * u"
    model = {
        "states": {n: f"Normal({m} + 0.5 * u, 0.8)" for n, m in zip(names, start, strict=True)},
        "updates" if discrete else "equations": dynamics,
        "process_noise": dict(zip(names[:-1], q[:-1].tolist(), strict=True)),
        "covariates": ["u"],
        "parameters": {"push": {"start": 0.7}},
        "observations": {
            column: f"Normal({combination(row, names)} + 2 - u, {sd})"
            for column, row, sd in zip("abc", loadings, (0.3, 0.5, 0.7), strict=True)
        },
        "correlations": {
            "states": {f"{names[0]}, {names[2]}": 0.5},
            "process": {f"{names[1]}, {names[0]}": -0.4},
            "observations": {"a, b": 0.6, "c, b": -0.3},
        },
    }
    noise, push = covariance([*q[:-1], 0], 0, 1, -0.4), 0.7 * np.eye(size)[0]
    moves = []
    for gap, left in zip(np.diff(times), u, strict=False):
        if not discrete:
            moves.append(over_gap(drift, noise, gap, push * left))
            continue
        move = np.eye(size), np.zeros(size), np.zeros((size, size))
        for _ in range(gap):
            move = drift @ move[0], drift @ move[1] + push * left, drift @ move[2] @ drift.T + noise
        moves.append(move)
    states = joint_states(start + 0.5 * u[0], covariance([0.64] * size, 0, 2, 0.5), moves)
    errors = covariance([0.09, 0.25, 0.49], 0, 1, 0.6)
    errors[1, 2] = errors[2, 1] = -0.3 * 0.5 * 0.7
    sensors = [(loadings, np.full(3, 2 - each), errors) for each in u]
    data = series(times, u=u, **dict(zip("abc", y.T, strict=True)))
    return problem(model, data, substeps=200), states, sensors, y


@pytest.mark.slow
@pytest.mark.parametrize(("size", "discrete"), [(5, False), (3, True), (9, True)])
def test_filter_and_smoother_equal_a_joint_gaussian(size, discrete):
    assert 5 * 6 / 2 <= MAX_SCALAR_COVARIANCES < 9 * 10 / 2  # both forms of the algebra are met
    fitted, states, sensors, y = linear_case(size, discrete)
    found = outputs(fitted, [0.7], pointwise=True)
    whole = dense_by_row(states, sensors, y)
    assert fitted.log_likelihood([[0.7]])[0] == pytest.approx(whole.log_likelihood, abs=1e-8)

    for row, (loadings, offsets, errors) in enumerate(sensors):
        own = slice(row * size, (row + 1) * size)
        so_far = dense_by_row(states, sensors, oracles.up_to(y, row))
        for kind, exact in (("filtered", so_far), ("smoothed", whole)):
            assert_allclose(found[f"states/{kind}_mean"][0, row], exact.mean[own], atol=1e-8)
            spread = found[f"states/{kind}_covariance"][0, row]
            assert_allclose(spread, exact.covariance[own, own], atol=1e-8)
        band = norm(whole.mean[own][0], whole.covariance[own, own][0, 0] ** 0.5).ppf(QUANTILES)
        assert_allclose(found[f"states/s{size}"][:, 0, row], band, atol=1e-7)

        before = dense_by_row(states, sensors, oracles.up_to(y, row - 1))
        variance = (loadings @ before.covariance[own, own] @ loadings.T + errors)[1, 1]
        band = norm((loadings @ before.mean[own] + offsets)[1], variance**0.5).ppf(QUANTILES)
        assert_allclose(found["posterior_predictive/b"][:, 0, row], band, atol=1e-7)
        scores = np.array([found[f"log_likelihood/{column}"][0, 0, row] for column in "abc"])
        assert (np.isnan(scores) == np.isnan(y[row])).all()
        gained = so_far.log_likelihood - before.log_likelihood
        assert np.nansum(scores) == pytest.approx(gained, abs=1e-8)


@pytest.mark.slow
def test_the_gradient_of_a_large_model():
    fitted = linear_case(9, discrete=True)[0]
    below, above = fitted.log_likelihood([[0.6], [0.8]])  # which is quadratic in `push`
    slope = fitted.value_and_gradient(np.array([[0.7]]), reverse=True)[1][0, 0]
    assert slope == pytest.approx((above - below) / 0.2, rel=1e-8)


RELAXING = {
    "start": -1,
    "states": {"x": "Normal(1, 0.5)"},
    "equations": {"x": "level - 0.8 * x"},
    "process_noise": {"x": 0.3},
    "switching": {"level": [0, "tau", "high"]},
    "parameters": {"tau": {"start": 2}, "high": {"start": 3}},
    "observations": {"y": "LogNormal(x, 0.4)"},
}
TIMES, Y = np.array([0, 1, 2.5, 3, 5.0]), np.array([1.2, 0.7, 4.0, 9.0, 30.0])


def relaxing(tau, high, times=TIMES, y=Y):
    moves = []
    for left, right in zip([-1, *times], times, strict=False):
        matrix, _, noise = over_gap(np.array([[-0.8]]), np.array([[0.3]]), right - left)
        raised = np.clip(right - tau, 0, right - left)
        moves.append((matrix, high / 0.8 * -np.expm1(-0.8 * raised), noise))
    states = joint_states([1.0], [[0.25]], moves)
    sensors = [(np.eye(1), np.zeros(1), np.eye(1) * 0.16)] * (len(times) + 1)
    exact = dense_by_row(states, sensors, np.log([np.nan, *y]))
    exact.log_likelihood -= np.nansum(np.log(y))
    return exact


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lanes", "adaptive"])
def test_a_change_between_rows_on_a_row_and_outside_the_data(solver):
    fitted = problem(RELAXING, series(TIMES, y=Y), solver=solver, substeps=64)
    x = np.array([[tau, 3.0] for tau in (1.7, 2.5, 0, 5, -4, 9)])
    assert_allclose(fitted.log_likelihood(x), [relaxing(*p).log_likelihood for p in x], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_the_gradient_sees_a_changepoint(reverse):
    fitted, point = problem(RELAXING, series(TIMES, y=Y), substeps=32), np.array([1.7, 3.0])
    exact = [
        (relaxing(*point + step).log_likelihood - relaxing(*point - step).log_likelihood) / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    assert_allclose(fitted.value_and_gradient(point[None], reverse)[1][0], exact, rtol=1e-6)


@pytest.mark.slow
def test_smoothing_and_forecasting_across_a_changepoint():
    found = outputs(problem(RELAXING, series(TIMES, y=Y), substeps=64), [1.7, 3.0], forecast=2.5)
    ahead = found["predictions/time"][0]
    assert ahead[-1] == 7.5
    exact = relaxing(1.7, 3.0, np.append(TIMES, ahead), np.append(Y, ahead * np.nan))
    assert_allclose(found["states/smoothed_mean"][0, :, 0], exact.mean[1:6], atol=1e-7)
    assert_allclose(found["states/level"][3, 0], [0, 0, 3, 3, 3])
    band = norm(exact.mean[-1], (exact.covariance[-1, -1] + 0.16) ** 0.5).ppf(QUANTILES)
    assert_allclose(np.log(found["predictions/y"][:, 0, -1]), band, atol=1e-6)


@pytest.mark.slow
def test_bands_over_draws_hold_the_spread_of_the_parameters():
    fitted = problem(RELAXING, series(TIMES, y=Y), substeps=64)
    found = outputs(fitted, [[1.7, 1.0], [1.7, 5.0]], predictions="draws")
    parts = [relaxing(1.7, high) for high in (1.0, 5.0)]
    means, variance = np.array([each.mean[-1] for each in parts]), parts[0].covariance[-1, -1]
    assert found["states/smoothed_covariance"][0, -1, 0, 0] == pytest.approx(variance + means.var())
    reached = norm(means, variance**0.5).cdf(found["states/x"][:, 0, -1, None]).mean(axis=1)
    assert_allclose(reached, QUANTILES, atol=0.05)
    assert found["posterior_predictive_draws/y"].shape == (2, 1, 5)


@pytest.mark.slow
def test_each_increment_is_scored_over_its_own_day():
    """Day 3 is absent, day 2 has a replicate, and the periods of 4 and 4.5 overlap."""
    model = {
        "start": 0,
        "states": {"rate": "Normal(2, 1)", "total": 0},
        "equations": {"rate": "-fade * rate", "total": "rate"},
        "process_noise": {"rate": 0.5, "total": 0.1},
        "parameters": {"fade": {"start": 0.2}},
        "observations": {"y": "Normal(0.5 * increment(total, 1), 0.3)"},
    }
    times, y = np.array([1, 2, 2, 4, 4.5]), np.array([1.0, 0.4, 0.7, 1.5, 1.1])
    move = over_gap(np.array([[-0.2, 0], [1, 0]]), np.diag([0.5, 0.1]), 0.5)
    states = joint_states([2, 0], np.diag([1, 0]), [move] * 9)
    total = np.eye(20)[1::2]
    now = (2 * times).astype(int)
    exact = oracles.dense(*states, 0.5 * (total[now] - total[now - 2]), 0, 0.09 * np.eye(5), y)

    fitted = problem(model, series(times, y=y), substeps=32)
    assert fitted.log_likelihood([[0.2]])[0] == pytest.approx(exact.log_likelihood, abs=1e-8)
    smoothed = outputs(fitted, [0.2])["states/smoothed_mean"][0]
    assert_allclose(smoothed, exact.mean.reshape(-1, 2)[now], atol=1e-8)
