import jax
import jax.numpy as jnp
import numpy as np
import pytest

from switchray.dynamics.inputs import ScheduleArrays
from tests.dynamics.exact import ROWS, assert_exact, problem_of
from tests.small import series_of

DECAY = "states: {x: 5}\nequations: {x: -k * x}\n"


def area(t, start, length, shape):
    """Under one ramp, from the distant past to t."""
    if length == 0:
        return np.maximum(t - start, 0)
    s = np.clip((t - start) / length, 0, 1)
    rising = s**2 / 2 if shape == "linear" else s**3 - s**4 / 2
    return length * rising + np.maximum(t - start - length, 0)


@pytest.mark.parametrize("shape", ["linear", pytest.param("smooth", marks=pytest.mark.slow)])
def test_ramps_add_up_wherever_they_lie(shape):
    def solution(t, t1, d1, t2, k2):
        first, second = (
            area(t, *each, shape) - area(0, *each, shape) for each in [(t1, d1), (t2, 2)]
        )
        return 5 * np.exp(-0.1 * t - (k2 - 0.1) * first - (0.05 - k2) * second)

    schedule = f"{{values: [0.1, k2, 0.05], times: [t1, t2], over: [d1, 2], shape: {shape}}}"
    apart, overlapping, beyond_both_ends = (2.3, 1.4, 6.1), (2.3, 4.4, 3.2), (-1.2, 3.1, 9.3)
    on_rows, sharp, tied = (2, 1, 6), (2.3, 0, 6.1), (2.3, 2, 2.3)
    points = [
        {"t1": t1, "d1": d1, "t2": t2, "k2": 0.4}
        for t1, d1, t2 in (apart, overlapping, beyond_both_ends, on_rows, tied, sharp)
    ]
    problem = assert_exact(DECAY + f"switching: {{k: {schedule}}}", "x", solution, points, kinks=1)
    assert problem.value_and_gradient(np.array([[2.3, -1, 6.1, 0.4]]))[0] == -np.inf


@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tied_changes_each_get_their_own_gradient(reverse):
    text = "states: {x: 0}\nequations: {x: a + b}\nswitching: {a: [0, t1, 1], b: [0, t2, 3]}"
    problem = problem_of(text, ["t1", "t2"], "x", series_of(ROWS, y=0 * ROWS), substeps=1)
    gradient = problem.value_and_gradient(np.array([[2.3, 2.3]]), reverse)[1][0]
    residuals = 4 * np.maximum(ROWS - 2.3, 0).sum() / 0.1**2
    np.testing.assert_allclose(gradient, [residuals, 3 * residuals])


def test_one_compilation_serves_every_count_of_a_padded_schedule():
    @jax.jit
    def values(count):
        times, levels, durations = jnp.array([1.0, 3.0]), jnp.array([2.0, 6.0, 0.0]), jnp.ones(2)
        return ScheduleArrays(times, levels, count, durations, xp=jnp).at(jnp.array([0, 1.5, 3.5]))

    assert [values(count).tolist() for count in range(3)] == [[2, 2, 2], [2, 4, 6], [2, 4, 3]]
