"""`mle` on ramps, events, doses and delays, against SciPy on their closed forms.

The times start far from the truth. SciPy starts at the truth, and in the gaps around it.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from switchray.data.read import read_datasets
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

pytestmark = pytest.mark.slow

TIMES = np.arange(40.0)
NOISE = 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
DECAY = {"states": {"x": 5}, "equations": {"x": "-k * x"}}


def fitted(sections, mean, starts, frame, **options):
    parameters = {name: {"start": start, "min": 0} for name, start in starts.items()}
    observations = {"y": f"Normal({mean}, 0.1)"}
    model = load_model({**sections, "parameters": parameters, "observations": observations})
    method = choose_method({"name": "mle", "predictions": "none", **options}, model)
    fit = method.fit(model, read_datasets(frame, model)[0], np.random.default_rng(0))
    return fit, {estimate.label: estimate for estimate in fit.estimates}


def assert_best(fit, solution, y, truth):
    """The first of the true values is the time."""
    shifts = np.outer([-1, 0, 1], np.arange(len(truth)) == 0)
    ends = [optimize.least_squares(lambda x: solution(*x) - y, truth + each) for each in shifts]
    best = max(stats.norm.logpdf(end.fun, 0, 0.1).sum() for end in ends)
    assert fit.status == "ok"
    assert fit.metrics["log_likelihood"] == pytest.approx(best, abs=0.005)


def test_a_ramp_of_unknown_start_and_length():
    def solution(tau, length, b):
        return 1 + (b - 1) * np.clip((TIMES - tau) / length, 0, 1)

    y = solution(21.3, 6.4, 3) + NOISE
    sections = {"switching": {"level": {"values": [1, "b"], "times": ["tau"], "over": "length"}}}
    frame = pd.DataFrame({"t": TIMES, "y": y})
    fit, rows = fitted(sections, "level", {"tau": 3, "length": 1, "b": 2}, frame)
    assert_best(fit, solution, y, [21.3, 6.4, 3])
    assert rows["length"].extra["interval"] == "profile"


def test_the_size_of_an_event_inherits_the_doubt_about_its_time():
    def solution(tau, size, k):
        return 5 * np.exp(-k * TIMES) + (tau <= TIMES) * size * np.exp(-k * (TIMES - tau))

    y = solution(26.9, 8, 0.3) + NOISE
    sections = DECAY | {"events": [{"at": "tau", "set": {"x": "x + size"}}]}
    frame = pd.DataFrame({"t": TIMES, "y": y})
    fit, rows = fitted(sections, "x", {"tau": 5, "size": 1, "k": 0.1}, frame)
    assert_best(fit, solution, y, [26.9, 8, 0.3])
    # Within the gap an earlier, larger event gives the same rows.
    tau, size = rows["tau"], rows["size"]
    assert [tau.lower, tau.estimate, tau.upper] == pytest.approx([26, 26.5, 27], abs=0.02)
    assert size.sd == pytest.approx(0.3 * size.estimate / 3.92, rel=0.1)


def test_the_lag_of_repeated_boluses():
    def solution(lag, k):
        since = TIMES[:, None] - lag - np.array([0, 12, 24])
        return 5 * np.exp(-k * TIMES) + ((since > 0) * 4 * np.exp(-k * since)).sum(axis=1)

    y = solution(3.6, 0.2) + NOISE
    dose = pd.DataFrame({"TIME": [0], "AMT": 4, "II": 12, "ADDL": 2})
    frame = pd.concat([pd.DataFrame({"TIME": TIMES, "y": y}), dose]).assign(ID=1)
    frame = frame.sort_values("TIME", kind="stable")
    fit, _ = fitted(DECAY | {"doses": {"x": {"lag": "lag"}}}, "x", {"lag": 0.5, "k": 0.1}, frame)
    assert_best(fit, solution, y, [3.6, 0.2])


def test_the_delay_of_a_known_step():
    y = np.where(TIMES >= 17, 3, 1) + NOISE
    sections = {"switching": {"level": [1, 10.25, "b"]}}
    frame = pd.DataFrame({"t": TIMES, "y": y})
    fit, rows = fitted(sections, "delayed(level, lag)", {"lag": 1, "b": 2}, frame)
    lag = rows["lag"]
    assert fit.status == "ok"
    assert [lag.lower, lag.estimate, lag.upper] == pytest.approx([5.75, 6.25, 6.75], abs=0.02)


def test_a_jump_leaves_the_ends_of_a_ramp_their_correlation():
    def solution(_, start, length, a, b):
        return a + (b - a) * np.clip((TIMES - start) / length, 0, 1)

    y = solution(None, 4.5, 21, 1, 5) + NOISE
    ramp = {"values": ["a", "b"], "times": ["start"], "over": "length"}
    starts = {"start": 3, "length": 15, "a": 1, "b": 4, "tau": 33}
    frame = pd.DataFrame({"t": TIMES, "y": y + 3 * (TIMES > 34)})
    sections = {"switching": {"level": ramp}, "derived": {"middle": "start + length / 2"}}
    _, rows = fitted(sections, "level + 3 * (t > tau)", starts, frame)
    _, covariance = optimize.curve_fit(solution, TIMES, y, [4.5, 21, 1, 5], np.full(40, 0.1), True)
    slopes = np.array([1, 0.5, 0, 0])
    assert rows["middle"].sd == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=0.2)
