"""Quantities that are read from solved paths, against closed forms and dense Gaussians."""

from dataclasses import replace

import numpy as np
import pytest

from switchray.data.dataset import Dataset, Doses, Series
from switchray.likelihood.problem import Problem
from switchray.methods.table import choose_method
from switchray.parameters.derived import derived_values
from switchray.parameters.layout import ParameterLayout
from switchray.prediction.derived.values import derived_draws
from switchray.spec.load import load_model

slow = pytest.mark.slow

TIMES = np.arange(11.0)
DECAY = {
    "states": {"x": 10},
    "equations": {"x": "-k * x"},
    "switching": {"k": ["a", "tau", "b"]},
    "parameters": {"a": "Uniform(0.05, 0.2)", "b": "Uniform(0.3, 0.7)", "tau": "Uniform(2, 6)"},
    "observations": {"y": "Normal(x, 0.1)"},
}
# Each quantity of the path, beside its closed form.
CLOSED = {
    "at_change": ("x(tau)", "10 * exp(-a * tau)"),
    "area": (
        "integral(x, 0, 12)",
        "(10 - at_change_exact) / a + at_change_exact * (1 - exp(-b * (12 - tau))) / b",
    ),
    "low": ("first_time(x < 1)", "tau + log(at_change_exact) / b"),
}
BOTH = {
    n + end: e for n, pair in CLOSED.items() for end, e in zip(("", "_exact"), pair, strict=True)
}


def rows(*values, times=TIMES, column="y"):
    names = [f"s{i}" for i in range(len(values))] if len(values) > 1 else [""]
    return Dataset(
        "1", tuple(Series(times, {column: y}, s) for y, s in zip(values, names, strict=True))
    )


def decayed(a=0.1, b=0.5, tau=3.6, seed=0):
    path = 10 * np.exp(-a * np.minimum(TIMES, tau) - b * np.maximum(TIMES - tau, 0))
    return path + np.random.default_rng(seed).normal(0, 0.1, len(TIMES))


def at(model, x, data=None, **derived):
    problem = Problem(load_model(model | {"derived": derived}), data or rows(0 * TIMES))
    return derived_draws(problem, np.array(x, float), np.random.default_rng(0))


def fitted(model, data, name, **options):
    model = load_model(model)
    method = choose_method({"name": name, "predictions": "none", **options}, model)
    fit = method.fit(model, data, np.random.default_rng(0))
    return fit, {estimate.label: estimate for estimate in fit.estimates}


def figures(row):
    return [row.estimate, row.sd, row.lower, row.upper]


@slow
def test_paths_equal_their_closed_forms():
    x = np.array([(0.1, 0.5, 3.6), (0.2, 0.3, 4.0), (0.05, 0.1, 0.0), (0.1, 9.0, 10.0)])
    a, b, tau = x.T
    found = at(
        DECAY | {"let": {"flux": "k * x"}},
        x,
        **BOTH,
        backwards="integral(x, 12, 0)",
        nothing="integral(x, tau, tau)",
        lost="integral(flux, 1, 2.5) + x(2.5) - x(1)",
        flux_after="flux(tau)",
        first="x(0)",
        already="first_time(x > 1)",
        never="first_time(x > 11)",
        early="x(-1)",
        half="first_time(x < at_change / 2) - tau",
        at_low="x(low)",
        both="first_time(t > 2.25 and x < 20)",
    )
    for name in CLOSED:
        assert found[name] == pytest.approx(found[f"{name}_exact"], rel=1e-5)
    assert found["low"][2] > 2 * TIMES[-1]  # beyond the data
    expected = {"backwards": -found["area"], "nothing": 0, "lost": 0, "first": 10, "already": 0}
    expected |= {"flux_after": b * 10 * np.exp(-a * tau), "half": np.log(2) / b, "at_low": 1}
    for name, value in (expected | {"both": 2.25}).items():
        assert found[name] == pytest.approx(value, rel=1e-5, abs=1e-5), name
    assert np.isposinf(found["never"]).all() and np.isnan(found["early"]).all()


@slow
def test_a_state_at_an_event_is_the_one_after_it():
    model = {
        "states": {"x": 10},
        "equations": {"x": "-0.2 * x"},
        "events": [{"at": "tau", "set": {"x": "3 * x"}}],
        "parameters": {"tau": "Uniform(0, 10)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    tau = np.array([0.0, 2.5, 4.0, 10.0])
    quantities = {"after": "x(tau)", "area": "integral(x, 0, 10)", "high": "first_time(x > 12)"}
    found = at(model, tau[:, None], **quantities)
    before = 10 * np.exp(-0.2 * tau)
    assert found["after"] == pytest.approx(3 * before, rel=1e-5)
    assert found["area"] == pytest.approx((10 + 2 * before - 30 * np.exp(-2)) / 0.2, rel=1e-5)
    assert found["high"] == pytest.approx([0, 2.5, 4, np.inf])


@slow
def test_doses_resets_and_steady_states_leave_the_record_whole():
    """A bolus at 0, a reset with a bolus at 4, and the steady state of one every 2 from 8."""
    model = {
        "states": {"x": 0},
        "equations": {"x": "-k * x"},
        "doses": {"x": {}},
        "parameters": {"k": "HalfNormal(1)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    times, none = np.array([0.0, 4, 8]), np.zeros(3, int)
    steady = np.array([0, 0, 1])
    doses = Doses(
        times,
        np.array([0, 4, 8]),
        none + 10.0,
        none,
        0 * times,
        2.0 * steady,
        none,
        steady,
        times == 4,
    )
    data = Dataset("1", (Series(TIMES + 0.5, {"y": 0 * TIMES}, doses=doses),))
    quantities = {"start": "x(0)", "peak": "x(8)", "area": "integral(x, 0, 10)"}
    found = at(model, [[0.5]], data, **quantities, low="first_time(x < 5)")
    expected = {"start": 10, "peak": 10 / -np.expm1(-1), "area": 40 * -np.expm1(-2) + 20}
    expected["low"] = np.log(2) / 0.5
    assert {name: value.item() for name, value in found.items()} == pytest.approx(
        expected, rel=1e-5
    )


@slow
def test_a_stiff_model_and_one_written_in_python():
    model = {
        "states": {"x": 1},
        "vector_field": lambda t, states, values: {"x": -values["k"] * (states["x"] - 2)},
        "parameters": {"k": "HalfNormal(1)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    k = np.array([0.5, 5000.0])
    found = at(model, k[:, None], area="integral(2 - x, 0, 3)")
    assert found["area"] == pytest.approx(-np.expm1(-3 * k) / k, rel=1e-4)


@slow
def test_in_discrete_time_a_state_holds_until_the_next_step():
    model = {
        "states": {"x": 1},
        "updates": {"x": "r * x"},
        "parameters": {"r": "HalfNormal(1)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    quantities = {
        "on": "x(0.3)",
        "off": "x(0.39)",
        "later": "x(1.5)",
        "big": "first_time(x > 5000)",
    }
    found = at(
        model,
        [[2.0]],
        rows(0 * TIMES, times=TIMES / 10),
        **quantities,
        area="integral(x, 0.05, 0.3)",
    )
    expected = {"on": 8, "off": 8, "later": 2**15, "big": 1.3, "area": 0.05 + 0.2 + 0.4}
    assert {name: value.item() for name, value in found.items()} == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "quarter"), [("linear", 0.25), ("smooth", 3 / 16 - 2 / 64)])
def test_a_schedule_at_a_time_needs_no_solve(shape, quarter):
    ramp = {"values": ["a", "b", 0], "times": ["tau", 9], "over": [4, 0], "shape": shape}
    derived = {f"k{i}": f"k({time})" for i, time in enumerate([-5, "tau + 1", 8.9, 9])}
    model = load_model(DECAY | {"switching": {"k": ramp}, "derived": derived})
    found = derived_values(ParameterLayout(model, rows(0 * TIMES)), np.array([1.0, 3.0, 2.0]))
    assert list(found.values()) == pytest.approx([1, 1 + 2 * quarter, 3, 0])


@slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("mle", {"starts": 2}), ("smc", {})],
)
def test_a_fit_gives_a_path_the_interval_of_its_closed_form(name, options):
    fit, found = fitted(DECAY | {"derived": BOTH}, rows(decayed()), name, **options)
    for each in CLOSED:
        assert found[each].sd > 0
        assert figures(found[each]) == pytest.approx(figures(found[f"{each}_exact"]), rel=1e-3)
    assert not any("undefined" in note for note in fit.notes)


@slow
def test_a_change_that_is_known_only_to_a_gap_passes_its_error_on():
    model = {
        "switching": {"level": [0, "tau", "b"]},
        "parameters": {"b": {"start": 1}, "tau": {"min": 0, "max": 10}},
        "derived": {"total": "integral(level, 0, 10)", "exact": "b * (10 - tau)"},
        "observations": {"y": "Normal(level, 0.1)"},
    }
    _, found = fitted(model, rows(3.0 * (TIMES > 4)), "mle", starts=2)
    assert found["total"].sd > 3 * found["tau"].sd > 0.5
    assert figures(found["total"]) == pytest.approx(figures(found["exact"]), rel=1e-6)


@slow
def test_a_time_that_some_draws_never_reach_has_no_upper_end():
    model = {
        "states": {"x": 0},
        "equations": {"x": "top - x"},
        "parameters": {"top": "Normal(1, 0.1)"},
        "derived": {"crossing": "first_time(x > 0.9)"},
        "observations": {"y": "Normal(x, 100)"},
    }
    fit, found = fitted(model, rows(0 * TIMES), "smc")
    top, row = fit.groups["posterior"]["top"].values, found["crossing"]
    assert row.estimate == pytest.approx(-np.log1p(-0.9 / np.median(top)), rel=1e-2)
    assert row.lower > 0 and np.isnan(row.upper)
    assert f"span of the data in {np.mean(top < 0.9):.0%} of the draws." in fit.message


@slow
def test_the_mean_and_sd_over_subjects():
    y = np.random.default_rng(0).normal([[1], [2], [4]], 0.5, (3, len(TIMES)))
    model = {
        "parameters": {"m": {"start": 0, "per": "subject"}},
        "derived": {"centre": "mean(m)", "spread": "sd(m)", "score": "(m - centre) / spread"},
        "observations": {"y": "Normal(m, 0.5)"},
    }
    _, found = fitted(model, rows(*y), "mle", starts=1)
    means, error = y.mean(axis=1), 0.5 / len(TIMES) ** 0.5
    assert figures(found["centre"])[:2] == pytest.approx([means.mean(), error / 3**0.5], rel=1e-4)
    assert figures(found["spread"])[:2] == pytest.approx(
        [means.std(ddof=1), error / 2**0.5], rel=1e-4
    )
    assert found["score[s2]"].estimate == pytest.approx(
        (means[2] - means.mean()) / means.std(ddof=1)
    )


@slow
def test_each_subject_has_its_own_path_start_and_group():
    model = {
        "states": {"x": "first(y)"},
        "equations": {"x": "-k * x"},
        "parameters": {"k": {"start": 1, "per": "arm"}},
        "derived": {"half": "first_time(x < first(y) / 2)", "end": "x(20)", "usual": "mean(end)"},
        "observations": {"y": "Normal(x, 1)"},
    }
    series = [
        replace(Series(TIMES + start, {"y": y + 0 * TIMES}, arm), labels={"arm": np.full(11, arm)})
        for start, y, arm in ((0, 4.0, "b"), (3, 8.0, "a"))
    ]
    found = at(model, [[0.1, 0.2]], Dataset("1", tuple(series)), **model["derived"])
    ends = [4 * np.exp(-0.2 * 20), 8 * np.exp(-0.1 * 17)]
    assert found["half"][0] == pytest.approx([np.log(2) / 0.2, 3 + np.log(2) / 0.1], rel=1e-5)
    assert [*found["end"][0], *found["usual"]] == pytest.approx([*ends, np.mean(ends)], rel=1e-5)


@slow
def test_under_the_filter_a_state_is_given_all_rows():
    """Brownian motion from a Normal start, observed with noise, is one Gaussian vector."""
    model = {
        "likelihood": "filtered",
        "states": {"x": "Normal(0, 2)"},
        "equations": {"x": 0},
        "process_noise": {"x": 0.5},
        "derived": {"at": "x(3.5)", "gain": "x(12) - x(3.5)", "area": "integral(x, 0, 8)"},
        "observations": {"y": "Normal(x, 0.7)"},
    }
    y = np.random.default_rng(1).normal(size=len(TIMES)).cumsum()
    fine = np.linspace(0, 8, 1601)
    times = np.concatenate([TIMES, [3.5, 12], fine])
    prior, n = 4 + 0.5 * np.minimum.outer(times, times), len(TIMES)
    gain = np.linalg.solve(prior[:n, :n] + 0.49 * np.eye(n), prior[:n, n:]).T
    weights = np.zeros((3, 2 + len(fine)))
    weights[0, 0], weights[1, :2] = 1, (-1, 1)
    weights[2, 2:] = np.convolve(np.diff(fine), [0.5, 0.5])
    means = weights @ gain @ y
    sds = np.diag(weights @ (prior[n:, n:] - gain @ prior[:n, n:]) @ weights.T) ** 0.5
    _, found = fitted(model, rows(y), "mle")
    assert [row.estimate for row in found.values()] == pytest.approx(means, rel=1e-4)
    assert [row.sd for row in found.values()] == pytest.approx(sds, rel=1e-4)
    draws = np.array(list(at(model, np.zeros((4000, 0)), rows(y), **model["derived"]).values()))
    assert (np.abs(draws.mean(axis=1) - means) < 4 * sds / 4000**0.5).all()
    assert draws.std(axis=1) == pytest.approx(sds, rel=0.05)


@slow
def test_event_counts_pool_their_subjects_errors():
    """A pure death process, whose subjects' rates are estimated independently."""
    rng = np.random.default_rng(0)
    counts = [[2000.0], [2000.0]]
    for own, survival in zip(counts, (0.97, 0.94), strict=True):
        own += [own[0]] * 10
        for i in range(1, 11):
            own[i] = float(rng.binomial(own[i - 1], survival))
    model = {
        "states": {"X": "first(X)"},
        "reactions": {"X -> 0": "death * X"},
        "parameters": {"death": {"start": 0.1, "min": 0, "per": "subject"}},
        "derived": {
            "usual": "mean(death)",
            "half": "first_time(X < 1000)",
            "exact": "log(2) / death",
        },
        "observations": {"X": "Poisson(X)"},
    }
    _, found = fitted(model, rows(*np.array(counts), column="X"), "lla")
    first, second = found["death[s0]"], found["death[s1]"]
    pooled = [(first.estimate + second.estimate) / 2, np.hypot(first.sd, second.sd) / 2]
    assert figures(found["usual"])[:2] == pytest.approx(pooled)
    assert figures(found["half[s1]"])[:2] == pytest.approx(
        figures(found["exact[s1]"])[:2], rel=1e-3
    )
