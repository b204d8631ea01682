import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from switchray.errors import InputError
from tests.dynamics.exact import ROWS, assert_exact, problem_of
from tests.small import series_of

CHANGING = "states: {x: 5}\nequations: {x: -k * x}\nswitching: {k: [0.1, tau, 0.5]}\n"
UNEVEN = np.array([0, 0.4, 1.7, 1.7, 2.2, 3.9, 4.05, 6, 7.3, 10])


def changing(t, tau):
    t = np.maximum(t, 0)
    return 5 * np.exp(-0.1 * t - 0.4 * np.maximum(t - tau, 0))


def test_a_lag_moves_the_path_and_its_increments():
    def solution(t, tau, lag):
        return changing(t, tau) + 3 * (changing(t - lag, tau) - changing(t - lag - 1, tau))

    points = [{"tau": 3.3, "lag": lag} for lag in (1.37, 12.1, 2, 0)]
    observed = "x + delayed(3 * increment(x, 1), lag)"
    problem = assert_exact(CHANGING, observed, solution, points, kinks=2)
    assert problem.value_and_gradient(np.array([[3.3, -0.1]]))[0] == -np.inf


@pytest.mark.slow
def test_a_lag_with_covariates_and_an_event_at_the_start():
    flag = np.isin(ROWS, [2, 2.5, 7])

    def solution(t, lag):
        s = t - lag
        now = np.isin(np.floor(2 * s) / 2, ROWS[flag])
        return (s >= 0) * 4 + np.clip(s - 2, 0, 1) + np.clip(s - 7, 0, 0.5) + 10 * now

    text = "states: {x: 0}\nequations: {x: c}\ncovariates: [c]\nevents: [{at: 0, set: {x: 4}}]"
    points = [{"lag": lag} for lag in (0.3, 2.85, 1, 0)]
    series = series_of(ROWS, c=flag)
    assert_exact(text, "delayed(x + 10 * c, lag)", solution, points, series, True, 2, substeps=1)


def convolved(path, times, lag, kinks):
    low, high = lag.support()

    def at(t):
        if t <= low:
            return path(0)
        inside = [t - each for each in kinks if low < t - each < min(t, high)]
        rise = quad(
            lambda u: (path(t - u) - path(0)) * lag.pdf(u),
            low,
            min(t, high),
            points=inside or None,
            epsabs=1e-12,
            epsrel=1e-12,
        )
        return path(0) + rise[0]

    return np.array([at(t) for t in times])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "shape", "solver"),
    [(ROWS, 0.7, "lanes"), (UNEVEN, 4, "lanes"), (ROWS[::3], 4, "adaptive")],
)
def test_a_gamma_lag_equals_quadrature(rows, shape, solver):
    def solution(t, tau, shape, rate):
        lag = stats.gamma(shape, scale=1 / rate)
        now, before = (
            convolved(lambda s: changing(s, tau), each, lag, [tau]) for each in (t, t - 1)
        )
        return 10 * (now - before)

    points = [{"tau": 3.3, "shape": shape, "rate": 2}]
    observed = "delayed(10 * increment(x, 1), Gamma(shape, rate))"
    assert_exact(CHANGING, observed, solution, points, series_of(rows), solver=solver)


@pytest.mark.slow
def test_a_bounded_lag_of_a_schedule_without_states():
    def solution(t, tau, most):
        return 1 + 2 * stats.uniform(1, most - 1).cdf(t - tau)

    text = "switching: {level: [1, tau, 3]}"
    points = [{"tau": 3.3, "most": 2.9}]
    assert_exact(text, "delayed(level, Uniform(1, most))", solution, points, substeps=4)


@pytest.mark.slow
def test_in_discrete_time_a_state_holds_until_the_next_occasion():
    def solution(t, rate):
        chances = np.diff(stats.expon(scale=1 / rate).cdf(np.arange(30)))
        return np.maximum(t - 2, 0) + np.maximum(t[:, None] - 1 - np.arange(29), 0) @ chances

    observed = "delayed(x, 2) + delayed(x, Exponential(rate))"
    series = series_of([0, 1, 2, 4, 5, 8])
    assert_exact("states: {x: 0}\nupdates: {x: x + 1}", observed, solution, [{"rate": 0.6}], series)


@pytest.mark.parametrize(
    ("more", "observed", "message"),
    [
        ("", "delayed(increment(x, 1)^2, Gamma(2, 1))", "only times a constant"),
        (
            "likelihood: filtered\nprocess_noise: {x: 1}",
            "delayed(x, 1)",
            "filter cannot take `delayed`",
        ),
    ],
)
def test_what_cannot_be_delayed_is_refused(more, observed, message):
    with pytest.raises(InputError, match=message):
        problem_of(CHANGING + more, ["tau"], observed, series_of(ROWS, y=ROWS))
