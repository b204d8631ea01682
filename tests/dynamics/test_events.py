import numpy as np
import pytest
from scipy.integrate import solve_ivp

from switchray.errors import InputError
from tests.dynamics.exact import ROWS, assert_exact, problem_of
from tests.small import series_of

DECAY = "states: {x: 5}\nequations: {x: -k * x}\n"
EMPTY = series_of(ROWS, y=0 * ROWS)
SOLVERS = ["lanes", pytest.param("adaptive", marks=pytest.mark.slow)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_events_on_a_row_at_both_ends_and_two_at_once(solver):
    def solution(t, k, a, b, size):
        x = 5 * np.exp(-k * t) * np.where((t >= a) & (a >= 0), 0.5, 1)
        halved_later = np.where((t >= a) & (a > b), 0.5, 1)
        return x + np.where((t >= b) & (b >= 0), size * np.exp(-k * (t - b)) * halved_later, 0)

    events = "events: [{at: a, set: {x: x / 2}}, {at: b, set: {x: x + size}}]"
    times = [(2.3, 6.1), (6.2, 2.1), (-1, 11), (2, 6), (0, 10), (3.3, 3.3), (10, 0)]
    points = [{"k": 0.2, "a": a, "b": b, "size": 2} for a, b in times]
    assert_exact(
        DECAY + events, "x", solution, points, kinks=4, solver=solver, paths=solver == "lanes"
    )


def test_the_right_sides_of_one_event_see_the_state_before_it():
    text = (
        "states: {x: 1, z: 2}\nequations: {x: 0, z: k}\nevents: [{at: [6, 3], set: {x: z, z: x}}]"
    )

    def solution(t, k):
        return np.select([t < 3, t < 6], [1, 2 + 3 * k], 1 + 3 * k)

    assert_exact(text, "x", solution, [{"k": 0.5}])


@pytest.mark.slow
def test_repeated_events_with_estimated_times():
    def solution(t, k, first, every):
        times = first + every * np.arange(200)
        since = t[:, None] - times[(times >= 0) & (times <= 7 + 1e-9)]
        return 5 * np.exp(-k * t) + np.where(since > -1e-9, np.exp(-k * since), 0).sum(axis=1)

    events = "events: [{at: {start: first, every: every, until: 7}, set: {x: x + 1}}]"
    timing = [(0.3, 1.43), (-2.33, 0.213), (0, 0.1), (1, 2)]
    points = [{"k": 0.4, "first": first, "every": every} for first, every in timing]
    problem = assert_exact(DECAY + events, "x", solution, points, kinks=2, paths=True)
    endless = np.array([[0.4, 0, 0], [0.4, 0, -1], [0.4, 0, 1e-7]])
    assert (problem.log_likelihood(endless) == -np.inf).all()


def test_in_discrete_time_an_event_follows_the_update_of_its_occasion():
    events = "[{at: 2.5, set: {x: x + 100}}, {when: x > 200, set: {x: 0}}]"
    problem = problem_of(
        f"states: {{x: 1}}\nupdates: {{x: k * x + 1}}\nevents: {events}",
        ["k"],
        "x",
        series_of(range(6), y=range(6)),
    )
    assert problem.trajectories(np.array([[2.0]])).states["x"].ravel().tolist() == [
        1,
        3,
        7,
        115,
        0,
        1,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_spiking_neuron_follows_scipys_event_solver(solver):
    def solution(t, drive, peak, reset):
        def spike(_, state):
            return state[0] - peak

        def rates(_, state):
            return [state[0] ** 2 + drive - state[1], -0.3 * state[1]]

        spike.terminal = True
        values, time, state = np.zeros(len(t)), 0.0, [0.0, 0.0]
        while time < t[-1]:
            piece = solve_ivp(
                rates, (time, t[-1]), state, "DOP853", None, True, spike, rtol=1e-13, atol=1e-13
            )
            values = np.where(t >= time, piece.sol(np.clip(t, time, piece.t[-1]))[0], values)
            time, state = piece.t[-1], [reset, piece.y[1, -1] + 0.4]
        return values

    text = """
states: {V: 0, w: 0}
equations: {V: V^2 + drive - w, w: -0.3 * w}
events: [{when: V > peak, set: {V: reset, w: w + 0.4}}]
"""
    points = [{"drive": drive, "peak": 3, "reset": -1} for drive in (2, 9)]
    assert_exact(text, "V", solution, points, solver=solver, substeps=256, paths=solver == "lanes")


@pytest.mark.slow
def test_a_bouncing_ball_is_exact_until_its_bounces_have_no_end():
    def solution(t, g, kept):
        heights, time, speed = 20 - g * t**2 / 2, np.sqrt(40 / g), np.sqrt(40 * g)
        while time < t[-1]:
            speed *= kept
            heights = np.where(t >= time, (t - time) * (speed - g * (t - time) / 2), heights)
            time += 2 * speed / g
        return heights

    text = "states: {h: 20, v: 0}\nequations: {h: v, v: -g}\n"
    text += "events: [{when: h < 0, set: {v: -kept * v}}]"
    points = [{"g": 9.8, "kept": kept} for kept in (0.9, 0.67)]
    problem = assert_exact(text, "h", solution, points, substeps=1)
    at_rest_too_soon = np.array([[9.8, 0.6], [9.8, 0.1]])
    assert (problem.value_and_gradient(at_rest_too_soon)[0] == -np.inf).all()


@pytest.mark.slow
def test_when_is_set_off_by_time_by_a_covariate_and_by_another_event():
    text = """
states: {x: 0, z: 0}
equations: {x: k, z: 0}
covariates: [flag]
events:
  - {when: z > 0.5, set: {x: x + 100}}
  - {when: t >= 3, set: {z: 1}}
  - {when: flag > 0, set: {x: x + 10}}
  - {when: 'mod(t, 4) >= 2', set: {x: x + 1}}
  - {when: t > -1, set: {x: 1000}}
"""

    def solution(t, k):
        return k * t + 100 * (t >= 3) + 10 * (t >= 5) + 10 * (t >= 8) + (t + 2) // 4

    series = series_of(ROWS, flag=np.isin(ROWS, [5, 5.5, 8]))
    assert_exact(text, "x", solution, [{"k": 0.1}], series, substeps=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("events: [{at: -1, set: {x: 0}}]", "events.0.at: time -1 is before .* set `start`"),
        ("events: [{when: x == 2, set: {x: 0}}]", "`==` compares something that changes"),
        (
            "likelihood: filtered\nprocess_noise: {x: 1}\nevents: [{when: x > 2, set: {x: 0}}]",
            "events.0.when: the filter cannot take",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        problem_of(DECAY + text, ["k"], "x", EMPTY)
