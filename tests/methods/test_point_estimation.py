"""`mle` and `map` against closed forms, brute force and SciPy."""

from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, stats

from switchray import progress
from switchray.data.dataset import Dataset, Series
from switchray.errors import FitError, InputError
from switchray.likelihood.problem import Problem
from switchray.methods.result import Doubt
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

pytestmark = pytest.mark.slow

TIMES = np.arange(60.0)
NOISE = np.random.default_rng(0).normal(size=60)
SCALE = {"start": 1, "min": 0}


def fitted(model, y, times=TIMES, name="mle", **options):
    model = load_model(model)
    series = [Series(times, {"y": y})] if np.ndim(y) == 1 else []
    series = series or [Series(times, {"y": each}, f"s{i}") for i, each in enumerate(y)]
    method = choose_method({"name": name, "predictions": "none", **options}, model)
    fit = method.fit(model, Dataset("1", tuple(series)), np.random.default_rng(0))
    return fit, {estimate.label: estimate for estimate in fit.estimates}


def line(mean="a + b * t", derived=None, **parameters):
    parameters = {"a": {"start": 0}, "b": {"start": 1}, "s": SCALE} | parameters
    observations = {"y": f"Normal({mean}, s)"}
    return {"parameters": parameters, "observations": observations, "derived": derived or {}}


def steps(schedule, **parameters):
    return {
        "switching": {"level": schedule},
        "parameters": {"a": {"start": 0}, "b": {"start": 1}, "s": SCALE} | parameters,
        "observations": {"y": "Normal(level, s)"},
    }


def decay(**parameters):
    return {
        "states": {"x": 10},
        "equations": {"x": "-k * x"},
        "switching": {"k": ["k1", "tau", "k2"]},
        "parameters": parameters,
        "observations": {"y": "Normal(x, 0.1)"},
    }


def decayed(k1, k2, tau):
    return 10 * np.exp(-k1 * np.minimum(TIMES, tau) - k2 * np.maximum(TIMES - tau, 0))


def least_squares(y, times=TIMES):
    design = np.column_stack([np.ones(len(times)), times])
    coefficients = np.linalg.lstsq(design, y)[0]
    variance = np.mean((y - design @ coefficients) ** 2)
    return coefficients, variance, variance * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 2000)])
def test_a_regression_equals_least_squares_in_any_units(unit, offset):
    y, times = unit * (3 + 0.2 * TIMES + NOISE), TIMES + offset
    fit, rows = fitted(line(derived={"ratio": "a / b"}), y, times)
    (a, b), variance, covariance = least_squares(y, times)

    assert (fit.status, fit.message) == ("ok", "")
    assert [rows[name].estimate for name in "abs"] == pytest.approx([a, b, variance**0.5], rel=1e-4)
    stored = fit.groups["optimisation"]["covariance"].values
    np.testing.assert_allclose(stored[:2, :2], covariance, rtol=1e-3)
    assert rows["s"].sd == pytest.approx(np.sqrt(variance / 120), rel=1e-3)
    assert rows["b"].extra["t"] == pytest.approx(b / covariance[1, 1] ** 0.5, rel=1e-3)
    assert rows["b"].upper - b == pytest.approx(1.959964 * rows["b"].sd, rel=1e-2)
    slopes = np.array([1 / b, -a / b**2])
    assert rows["ratio"].sd == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-2)
    deviance = 60 * (np.log(2 * np.pi * variance) + 1)
    figures = [fit.metrics[name] for name in ("deviance", "aic", "bic")]
    assert figures == pytest.approx([deviance, deviance + 6, deviance + 3 * np.log(60)], abs=1e-5)
    ends = fit.groups["optimisation"]["start_value"].values
    assert len(ends) == 16
    assert ends[0] == pytest.approx(-deviance / 2, abs=1e-3)


def test_profile_intervals_equal_the_closed_form():
    y = 3 + 0.2 * TIMES + NOISE
    _, rows = fitted(line(), y, profile=True)
    (_, b), variance, covariance = least_squares(y)
    limit = stats.chi2(1).ppf(0.95)

    half = np.sqrt(60 * covariance[1, 1] * np.expm1(limit / 60))
    assert [rows["b"].lower - b, rows["b"].upper - b] == pytest.approx([-half, half], rel=2e-3)

    def excess(s):
        return 60 * (np.log(s**2 / variance) + variance / s**2 - 1) - limit

    ends = [optimize.brentq(excess, variance**0.5, far) for far in (0.1, 10)]
    assert [rows["s"].lower, rows["s"].upper] == pytest.approx(ends, rel=1e-3)


def test_the_posterior_mode_equals_the_conjugate_one():
    y = 3 + 0.2 * TIMES + NOISE
    _, rows = fitted(line(a="Normal(0, 0.2)", b="Normal(0, 1)", s=1), y, name="map")
    design = np.column_stack([np.ones(60), TIMES])
    covariance = np.linalg.inv(design.T @ design + np.diag([25, 1]))
    assert [rows[n].estimate for n in "ab"] == pytest.approx(covariance @ design.T @ y, rel=1e-5)
    assert [rows[n].sd for n in "ab"] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-4)


def test_each_subject_gets_its_own_estimate():
    y = np.stack([2 + NOISE, 5 - NOISE[::-1]])
    _, rows = fitted(line(a={"start": 0, "per": "subject"}, b=0, derived={"twice": "2 * a"}), y)
    assert [rows[f"a[s{i}]"].estimate for i in (0, 1)] == pytest.approx(y.mean(axis=1), abs=1e-4)
    assert rows["twice[s1]"].sd == pytest.approx(2 * NOISE.std() / 60**0.5, rel=1e-3)


def test_an_estimate_on_a_bound_is_flagged_and_the_rest_adapt():
    y = 3 + 0.02 * TIMES + NOISE
    fit, rows = fitted(line(b={"start": -1, "max": 0}), y)
    assert fit.status == "ok"
    assert "On a bound: `b`" in fit.message
    assert [rows[name].extra["at_bound"] for name in "abs"] == ["", "max", ""]
    assert rows["b"].estimate == pytest.approx(0, abs=1e-9)
    assert rows["a"].estimate == pytest.approx(y.mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("mle", {"tau": {"start": 5}}),
        ("map", {"a": "Normal(0, 99)", "b": "Normal(0, 99)", "s": 1, "tau": "Uniform(0, 59)"}),
    ],
)
def test_a_jump_is_found_although_its_gradient_is_zero(name, parameters):
    y = np.where(TIMES >= 41, 2.0, 0.0) + NOISE
    fit, rows = fitted(steps(["a", "tau", "b"], **parameters), y, name=name)
    splits = np.arange(1, 60)
    squares = np.array([k * y[:k].var() + (60 - k) * y[k:].var() for k in splits])
    drops = 30 * np.log(squares / squares.min()) if name == "mle" else (squares - squares.min()) / 2
    inside = splits[drops < 3.676]

    assert fit.status == "ok"
    assert rows["tau"].estimate == splits[squares.argmin()] - 0.5
    interval = [rows["tau"].lower, rows["tau"].upper]
    assert interval == pytest.approx([inside[0] - 1, inside[-1]], abs=0.02)
    assert rows["a"].estimate == pytest.approx(y[: splits[squares.argmin()]].mean(), abs=1e-3)


def test_two_jumps_keep_their_order_and_gap_despite_an_outlier():
    y = NOISE + 12.0 * (TIMES == 30)
    schedule = {"values": ["a", "b", "a"], "times": ["t1", "t2"], "min_gap": 7}
    _, rows = fitted(steps(schedule, t1={"start": 10}, t2={"start": 50}, s=1), y)

    def squares(first, last):
        within = (first <= TIMES) & (last > TIMES)
        return sum(part.size * part.var() for part in (y[within], y[~within]) if part.size)

    best = min(squares(i, j) for i, j in combinations(range(61), 2) if j - i >= 7)
    assert rows["t2"].estimate - rows["t1"].estimate >= 7
    assert squares(rows["t1"].estimate, rows["t2"].estimate) == pytest.approx(best)


def test_a_change_in_a_rate_is_found_from_far_away_with_honest_errors():
    y = decayed(0.01, 0.06, 37.4) + 0.1 * NOISE
    rate = {"start": 0.5, "min": 0}
    fit, rows = fitted(decay(k1=rate, k2=rate, tau={"start": 3}), y)
    best, covariance = optimize.curve_fit(
        lambda _, *x: decayed(*x), TIMES, y, [0.01, 0.06, 37.4], np.full(60, 0.1), True
    )
    errors = np.diag(covariance) ** 0.5
    assert fit.status == "ok"
    found = [rows[name] for name in ("k1", "k2", "tau")]
    assert np.abs(([row.estimate for row in found] - best) / errors).max() < 0.02
    assert [row.sd for row in found] == pytest.approx(errors, rel=0.15)


def test_the_optimisation_goes_on_when_the_solver_must_be_refined():
    y = decayed(0.6, 0.05, 3.5) + 0.1 * NOISE
    rate = {"start": 0.05, "min": 0}
    fit, rows = fitted(decay(k1=rate, k2=rate, tau={"start": 30}), y)
    exact = stats.norm.logpdf(y, decayed(*(row.estimate for row in rows.values())), 0.1).sum()
    best = optimize.least_squares(lambda x: decayed(*x) - y, [0.6, 0.05, 3.5]).x
    assert fit.metrics["log_likelihood"] == pytest.approx(exact, abs=0.005)
    assert exact == pytest.approx(stats.norm.logpdf(y, decayed(*best), 0.1).sum(), abs=0.005)


def test_a_maximum_on_a_kink_does_not_get_a_tiny_error():
    y = decayed(0.01, 0.06, 37.0) + 0.4 * (TIMES == 37)
    rate = {"start": 0.05, "min": 0}
    _, rows = fitted(decay(k1=rate, k2=rate, tau={"start": 30}), y)
    assert rows["tau"].estimate == pytest.approx(37, abs=1e-3)

    def squares(tau):
        found = optimize.least_squares(lambda k: (decayed(*k, tau) - y) / 0.1, [0.01, 0.06])
        return 2 * found.cost

    ends = [optimize.brentq(lambda t: squares(t) - squares(37) - 3.8415, 37, e) for e in (33, 41)]
    assert [rows["tau"].lower, rows["tau"].upper] == pytest.approx(ends, abs=0.01)


@pytest.mark.parametrize("mean", ["a * c + b * t", "a + c + b * t"])
def test_a_singular_hessian_names_the_parameters_and_spares_the_rest(mean):
    y = 3 + 0.2 * TIMES + NOISE
    fit, rows = fitted(line(mean, {"both": mean[:5]}, a={"start": 1}, c={"start": 2}), y)
    covariance = least_squares(y)[2]
    assert fit.status == "unreliable"
    assert "singular: the data cannot tell `a`, `c` apart" in fit.message
    assert np.isnan([rows["a"].sd, rows["c"].sd]).all()
    assert [rows["both"].sd, rows["b"].sd] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-2)


@pytest.mark.parametrize("term", ["c * max(t - 99, 0)", "exp(-c) * (t - 30)^2"])
def test_a_parameter_without_effect_or_without_a_finite_best_is_named(term):
    y = 3 + 0.2 * TIMES - 0.001 * (TIMES - 30) ** 2 + 0.1 * NOISE
    fit, rows = fitted(line(f"a + b * t + {term}", c={"start": 5}), y)
    assert fit.status == "unreliable"
    assert "Not identifiable: `c`." in fit.message
    assert rows["b"].sd == pytest.approx(least_squares(y)[2][1, 1] ** 0.5, rel=1e-2)


def test_a_change_that_the_data_does_not_show_is_named():
    fit, _ = fitted(steps(["a", "tau", "b"], tau={"start": 30}, s=1), 0.5 * NOISE)
    assert fit.status == "unreliable"
    assert "Not identifiable: `tau`." in fit.message


def test_a_perfect_fit_has_no_maximum():
    fit, _ = fitted(line(), 3 + 0.25 * TIMES, starts=1)
    assert "grows without limit as `s` shrinks" in fit.message


def test_a_frequency_is_found_among_its_many_optima():
    y = 2 * np.sin(1.3 * TIMES) + NOISE
    _, rows = fitted(line("a * sin(b * t)", b={"start": 0.2, "min": 0, "max": 3}), y)
    assert rows["b"].estimate == pytest.approx(1.3, abs=0.01)


def test_shifting_all_times_shifts_the_change():
    y, shift = np.where(TIMES >= 41, 2.0, 0.0) + NOISE, 1.7e9
    found = [
        fitted(steps(["a", "tau", "b"], tau={"start": by + 5}), y, TIMES + by)[1]["tau"]
        for by in (0, shift)
    ]
    near, far = (np.array([row.estimate, row.lower, row.upper]) for row in found)
    assert far - shift == pytest.approx(near, abs=0.01)


def test_an_open_count_is_chosen_by_bic():
    model = steps({"changes": [0, 1, 2], "values": "Normal(0, 9)", "times": "Uniform(0, 59)"})
    model["parameters"] = {"s": 1}
    _, rows = fitted(model, np.where(TIMES >= 41, 5.0, 0.0) + NOISE, name="map")
    assert rows["level_changes"].estimate == 1
    assert rows["level_time_1"].estimate == 40.5


def test_stopping_rules_stop_early_and_a_limit_is_owned_up_to():
    y = 3 + 0.2 * TIMES + NOISE
    best = fitted(line(), y, starts=1)[0].metrics["log_likelihood"]
    fit, _ = fitted(line(), y, starts=1, target=best - 50)
    assert best - 50 <= fit.metrics["log_likelihood"] < best - 1e-3
    fit, _ = fitted(line(), y, starts=1, max_evaluations=8)
    assert "cut short" in fit.message
    assert fit.status == "unreliable"


def test_with_everything_fixed_the_likelihood_is_reported():
    fit, _ = fitted(line(a=0, b=0, s=1), NOISE)
    assert fit.metrics["log_likelihood"] == pytest.approx(stats.norm.logpdf(NOISE).sum())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (line(b={"start": -1, "min": 0}), {}, r"parameters\.b.*start"),
        (line(), {"name": "map"}, r"parameters\.a: `map` needs a prior"),
        (line(), {"profile": ["aa"]}, "did you mean `a`"),
        (steps(["a", "t1", "b", "t2", "a"], t1={"start": 9}, t2={"start": 5}), {}, "t1.*t2|t2.*t1"),
    ],
)
def test_bad_input_names_the_parameter(model, options, message):
    with pytest.raises(InputError, match=message):
        fitted(model, NOISE, **options)


def test_a_likelihood_that_is_nowhere_finite_fails_in_words():
    with pytest.raises(FitError, match="not finite at any start"):
        fitted(line("a + b * t + log(-s)"), NOISE)


@pytest.mark.parametrize(("level", "status"), [(0.5, "ok"), (0.97, "unreliable")])
def test_a_wald_interval_that_ends_on_a_plateau_is_flagged(level, status):
    model = {
        "parameters": {"k": {"start": 1}},
        "observations": {"y": "Normal(1 - exp(-k), 1)"},
    }
    y = level + NOISE - NOISE.mean()
    fit, rows = fitted(model, y)
    assert rows["k"].estimate == pytest.approx(-np.log(1 - level), rel=1e-3)
    assert fit.status == status
    assert ("too short" in fit.message) == (status != "ok")
    assert "too short" not in fitted(model, y, profile=True)[0].message


def test_a_time_has_no_t_value():
    model = steps(["a", "tau", "b"], tau={"start": 1900}) | {"derived": {"when": "tau"}}
    _, rows = fitted(model, np.where(TIMES >= 41, 2.0, 0.0) + NOISE, TIMES + 1870)
    assert np.isnan([rows["tau"].extra["t"], rows["when"].extra["t"]]).all()
    assert rows["b"].extra["t"] == rows["b"].estimate / rows["b"].sd


def test_sampling_is_not_advised_for_a_step_without_noise():
    fit, _ = fitted(steps(["a", "tau", "b"], tau={"start": 40.5}), 2.0 * (TIMES >= 41), starts=1)
    assert "fix it at the precision of the data" in fit.message
    assert "smc" not in fit.message


def test_rates_per_hour_on_data_in_seconds_reach_the_same_optimum():
    y, rate = decayed(0.01, 0.06, 37.4) + 0.1 * NOISE, {"start": 0.05, "min": 0}
    hours, in_hours = fitted(decay(k1=rate, k2=rate, tau={"start": 30}), y)
    seconds, in_seconds = fitted(decay(k1=rate, k2=rate, tau={"start": 30}), y, 3600 * TIMES)
    assert (hours.message, seconds.status) == ("", "ok")
    assert "start values of `k1`, `k2`" in seconds.message
    assert 3600 * in_seconds["k2"].estimate == pytest.approx(in_hours["k2"].estimate, rel=1e-4)
    assert in_seconds["tau"].estimate / 3600 == pytest.approx(in_hours["tau"].estimate, rel=1e-4)


def two_regimes(wild):
    return {
        "regimes": {
            "calm": {"transitions": {"wild": "out"}, "observations": {"y": "Normal(a, s)"}},
            "wild": {"transitions": {"calm": "back"}, "observations": {"y": "Normal(b, w)"}},
        },
        "parameters": {
            **{name: {"start": -3} for name in ("out", "back")},
            **{"a": {"start": 0}, "s": SCALE, "b": {"start": wild}, "w": SCALE},
        },
    }


def test_a_probability_of_zero_is_no_failure_to_identify():
    y = np.where(TIMES >= 30, 9.0, 0.0) + NOISE
    model = two_regimes(wild=9)
    model["regimes"]["wild"]["initial"] = -30
    fit, rows = fitted(model, y, starts=1)
    assert fit.status == "ok"
    assert "no standard error: `back`." in fit.message
    assert rows["out"].estimate == pytest.approx(np.log(1 / 29), abs=1e-3)


def test_a_regime_that_collapses_onto_repeated_values_is_set_aside():
    y = np.where(TIMES // 15 % 2, 4.0, 0.0) + NOISE
    y[5:11] = 0.0
    model = two_regimes(wild=4)
    model["parameters"]["s"] = {"start": 0.03, "min": 0}
    assert "There is no maximum" in fitted(model, y, starts=1)[0].message
    fit, rows = fitted(model, y)
    assert fit.status == "ok"
    assert "collapsed onto a few rows" in fit.message
    means = [y[regime == TIMES // 15 % 2].mean() for regime in (0, 1)]
    assert sorted(rows[name].estimate for name in "ab") == pytest.approx(means, abs=0.1)


def test_one_budget_of_evaluations_spans_all_counts(monkeypatch):
    gradients, original = [], Problem.value_and_gradient

    def counted(problem, x):
        gradients.append(len(x))
        return original(problem, x)

    monkeypatch.setattr(Problem, "value_and_gradient", counted)
    model = steps({"changes": [0, 1, 2], "values": "Normal(0, 9)", "times": "Uniform(0, 59)"})
    model["parameters"] = {"s": 1}
    y = np.where(TIMES >= 41, 5.0, 0.0) + NOISE
    assert fitted(model, y, name="map")[0].status == "ok"
    fit, _ = fitted(model, y, name="map", max_evaluations=sum(gradients) * 7 // 10)
    assert "cut short" in fit.message


def test_a_fit_out_of_time_ends_flagged_and_without_the_unfinished_interval():
    y = np.where(TIMES >= 41, 2.0, 0.0) + NOISE
    fit, rows = fitted(steps(["a", "tau", "b"], tau={"start": 40.5}), y, max_seconds=1e-9)
    assert [each.doubt for each in fit.diagnostics] == [Doubt.TIME]
    assert np.isfinite([row.estimate for row in rows.values()]).all()
    assert np.isnan([rows["tau"].sd, rows["tau"].lower]).all()


def test_a_fit_reports_its_progress(monkeypatch):
    monkeypatch.setattr(progress, "_REPORT_SECONDS", 0.0)
    seen = []
    with progress.listening(seen.append):
        fitted(line(), 3 + 0.2 * TIMES + NOISE, profile=True)
    assert any("16 starts" in each.stage for each in seen)
    assert "profiles" in seen[-1].stage
    assert seen[-1].fraction > 0.9 and seen[-1].seconds_left is not None


def pulse_model(schedule, rows, observation="Normal(level, 1)", value="Normal(0, 5)"):
    names = [name for name in schedule if name.isidentifier()]
    priors = {name: f"Uniform(0, {rows - 1})" if name[0] == "t" else value for name in names}
    return {
        "switching": {"level": schedule},
        "parameters": priors,
        "observations": {"y": observation},
    }


@pytest.mark.parametrize(
    ("name", "schedule"),
    [
        ("mle", ["a", "t1", "b", "t2", "a"]),
        ("map", ["a", "t1", "b", "t2", "c"]),
        ("mle", ["a", "t1", "b", "t1 + 3", "a"]),
    ],
)
def test_a_pulse_of_three_rows_in_thousands_is_found(name, schedule):
    times = np.arange(2000.0)
    y = np.random.default_rng(1).normal(size=2000) + 6 * (abs(times - 1261) <= 1)
    fit, rows = fitted(pulse_model(schedule, 2000), y, times, name)
    assert (fit.status, rows["t1"].estimate) == ("ok", 1259.5)
    assert rows["b"].estimate == pytest.approx(
        y[1260:1263].sum() / (3 + (name == "map") / 25), 1e-4
    )


def test_a_burst_of_noise_is_found_beside_a_lasting_change():
    times = np.arange(1000.0)
    scale = np.where(abs(times - 302) <= 2, 12, np.where(times < 700, 1, 2))
    y = scale * np.where(times % 2, 1, -1) * np.random.default_rng(1).uniform(0.5, 1.5, 1000)
    schedule = ["a", "t1", "b", "t2", "c", "t3", "d"]
    _, rows = fitted(pulse_model(schedule, 1000, "Normal(0, level)", "LogNormal(0, 1)"), y, times)
    assert [rows[name].estimate for name in ("t1", "t2")] == [299.5, 304.5]
    assert rows["t3"].estimate == pytest.approx(700, abs=5)


@pytest.mark.parametrize(
    ("mean", "start", "gap"),
    [
        ("where(t > tau, b, a)", 5, (40, 41)),
        ("where(2 * t - tau >= 0, b, a)", 5, (80, 82)),
        ("where(t > exp(tau), b, a)", 1, np.log([40, 41])),
    ],
)
def test_a_condition_on_time_is_searched_like_a_change(mean, start, gap):
    y = np.where(TIMES >= 41, 8.0, 0.0) + NOISE
    fit, rows = fitted(line(mean, tau={"start": start}), y)
    assert fit.status == "ok"
    found = [rows["tau"].lower, rows["tau"].estimate, rows["tau"].upper]
    assert found == pytest.approx([gap[0], np.mean(gap), gap[1]], rel=1e-3)


def test_a_start_as_good_as_ten_times_itself_is_not_on_a_plateau():
    fit, _ = fitted(line(a={"start": 1}, b=0, s=1), 5.5 + NOISE - NOISE.mean())
    assert (fit.status, fit.message) == ("ok", "")


def test_the_interval_of_a_length_allows_for_both_its_ends():
    y = np.where((TIMES >= 20) & (TIMES < 35), 20.0, 0.0) + NOISE
    model = steps(["a", "tau", "b", "tau + d", "a"], tau={"start": 10}, d={"start": 5, "min": 0})
    _, rows = fitted(model, y)
    assert [rows["tau"].lower, rows["tau"].upper] == pytest.approx([19, 20], abs=0.02)
    assert [rows["d"].lower, rows["d"].upper] == pytest.approx([14, 16], abs=0.02)
