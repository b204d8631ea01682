"""The words, for fits whose draws are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from switchray import plot
from switchray.cli.print_results import show_run
from switchray.data.dataset import Doses
from switchray.methods.result import Estimate, Fit, Variable
from switchray.reporting.stored.fit_view import FitView
from switchray.reporting.text.answer import answer
from switchray.reporting.text.formatting import number, short
from tests.results.made_up import MARCH, MODEL, cell, dataset, started, to_tree

RATES = MODEL | {
    "parameters": MODEL["parameters"] | {"before": "HalfNormal(5)", "after": "HalfNormal(5)"}
}
NORMAL = norm.ppf((np.arange(2000) + 0.5) / 2000)


def sampled(**draws):
    groups = {"posterior": {n: Variable(("chain", "draw"), x[None]) for n, x in draws.items()}}
    return Fit([Estimate(name, np.median(x)) for name, x in draws.items()], groups=groups)


def said(fit, model=MODEL, data=None):
    described = replace(cell("a"), model=model)
    return answer(FitView(to_tree(described, [(data or dataset("a"), fit)])))


def test_a_change_is_told_with_its_date_its_size_and_how_sure_it_is():
    fit = sampled(before=4 + 0 * NORMAL, after=1 + 0.2 * NORMAL, tau=4.5 + NORMAL)
    assert said(fit, RATES, dataset("a", origin=MARCH)) == [
        "`level` fell by 75% on 2020-03-05.\nIt went from 4 to 1.00 (0.61 to 1.39), by 65% to 85%, "
        "between 2020-03-03 and 2020-03-07. The probability that it fell is over 99%."
    ]


def test_a_level_that_could_be_negative_changes_by_a_difference():
    (words,) = said(sampled(before=15 + 0 * NORMAL, after=28 + NORMAL, tau=4 + 0.1 * NORMAL))
    assert words.startswith("`level` rose by 13 at")


def test_a_steep_fall_is_not_one_by_a_hundred_percent():
    fit = sampled(before=4 + 0 * NORMAL, after=0.01 + 0.001 * NORMAL, tau=4 + 0.1 * NORMAL)
    assert said(fit, RATES)[0].startswith("`level` fell by a factor of 400 at")


def test_a_doubtful_change_is_not_claimed():
    (words,) = said(sampled(before=0 * NORMAL, after=1 + NORMAL, tau=4 + 0.1 * NORMAL))
    assert words.startswith("`level` shows no clear change.")
    assert "The probability that it rose is 84%." in words


def test_tied_values_and_times_that_are_expressions():
    model = MODEL | {"switching": {"level": ["before", "tau", "5 * before", "tau + 20", "before"]}}
    model["parameters"] = {"before": "HalfNormal(5)", "tau": "Uniform(0, 10)"}
    first, second = said(sampled(before=2 + 0.1 * NORMAL, tau=3 + 0.1 * NORMAL), model)
    assert first.startswith("`level` rose by a factor of 5 at time 3.00.")
    assert second.startswith("`level` fell by 80% at time 23.00.")
    assert second.endswith("That time lies outside the data.")


@pytest.mark.parametrize(
    ("after", "point", "certainty"),
    [
        (Estimate("after", 2.0, 0.5, 1.0, 3.0), "rose by 3 at", "The two intervals do not overlap"),
        (Estimate("after", 2.0, 2.0, -2.0, 6.0), "may have changed", "none for their difference"),
        (Estimate("after", 2.0), "rose by 3 at", "does not say how sure"),
    ],
)
def test_a_point_estimate_claims_no_probability(after, point, certainty):
    (words,) = said(Fit([Estimate("before", -1.0, 0.1, -1.2, -0.8), after, Estimate("tau", 4.0)]))
    assert point in words and certainty in words and "probability" not in words


def optimised(before, after, covariance):
    """A point estimate of two levels, with the change at a known time."""
    matrix = np.diag([0, 0, 0.01])
    matrix[:2, :2] = covariance
    rows = zip(("before", "after", "tau"), (before, after, 4), np.diag(matrix) ** 0.5, strict=True)
    return Fit(
        [Estimate(name, x, sd, x - 1.96 * sd, x + 1.96 * sd) for name, x, sd in rows],
        groups={"optimisation": {"covariance": Variable(("parameter", "parameter_2"), matrix)}},
        coords={"parameter": ["before", "after", "tau"]},
    )


def test_a_point_estimate_is_judged_by_the_interval_of_the_difference():
    (overlapping,) = said(optimised(0, 3, np.eye(2)))  # 3 ± 1.96 √2
    assert overlapping.startswith("`level` rose by 3 at")
    assert "The interval of the difference, 0.23 to 5.8, leaves out 0." in overlapping
    (opposed,) = said(optimised(0, 3, [[1, -0.5], [-0.5, 1]]))  # 3 ± 1.96 √3
    assert opposed.startswith("`level` shows no clear change.") and "-0.39 to 6.4" in opposed


def test_a_point_estimate_of_a_ratio_has_fiellers_interval():
    (words,) = said(optimised(4, 2, np.diag([0.25, 0.04])), RATES)
    ratios = np.linspace(0, 1, 10_001)
    kept = ratios[(2 - 4 * ratios) ** 2 <= 1.96**2 * (0.04 + 0.25 * ratios**2)]
    assert f"by {1 - kept.max():.0%} to {1 - kept.min():.0%}," in words


def test_a_value_that_is_an_expression_gets_the_delta_methods_interval():
    model = MODEL | {"switching": {"level": ["before", "tau", "before + 2 * after"]}}
    (words,) = said(optimised(0, 1, np.diag([9, 0.04])), model)
    assert "The interval of the difference, 1.2 to 2.8, leaves out 0." in words


def with_a_spare_change():
    """The level halves at time 6, and does next to nothing at a time that is anywhere."""
    rng = np.random.default_rng(0)
    real, spare = rng.normal(6, 0.1, 2000), rng.uniform(0, 10, 2000)
    before, between, after = rng.normal(0, 0.03, (3, 2000))
    return {
        "level_1": 1 + before,
        "level_2": np.where(spare < real, 1, 0.5) + between,
        "level_3": 0.5 + after,
        "level_time_1": np.minimum(real, spare),
        "level_time_2": np.maximum(real, spare),
    }


@pytest.mark.parametrize("counts", [[2], [0, 1, 2]])
def test_changes_whose_numbering_shifts_are_told_and_drawn_by_place(counts, tmp_path, capsys):
    priors = {"values": "HalfNormal(5)", "times": "Uniform(0, 10)"}
    model, fit = {"observations": MODEL["observations"]}, sampled(**with_a_spare_change())
    if len(counts) > 1:
        model["switching"] = {"level": {"changes": counts, **priors}}
        fit.estimates.append(Estimate("level_changes", 2))
    else:
        names = list(with_a_spare_change())
        model["switching"] = {"level": {"values": names[:3], "times": names[3:]}}
        model["parameters"] = {n: priors["times" if "time" in n else "values"] for n in names}
    change, spare = said(fit, model)
    assert change.startswith("`level` fell by 50% at time 6.00.")
    assert change.endswith("probability that it fell is over 99%.")
    assert spare.startswith("`level` has 1 more change with no clear place or direction.")

    described = replace(cell("a"), model=model, time_names=["level_time_1", "level_time_2"])
    folder = started(tmp_path, described)
    folder.commit("smc", [(dataset("a"), fit)])
    lines = [x.get_xdata()[0] for x in plot.data(tmp_path).axes[0].lines if x.get_ls() == "--"]
    assert lines == pytest.approx([6], abs=0.02)
    show_run(folder, as_json=False)
    assert "`level` fell by 50% at time 6.00." in capsys.readouterr().out


def test_spare_changes_alone_are_not_claimed_and_a_wandering_pulse_keeps_its_numbers():
    rng = np.random.default_rng(1)
    model = {
        "switching": {"level": ["a", "t1", "b", "t2", "c"]},
        "parameters": dict.fromkeys(["a", "b", "c", "t1", "t2"], "Normal(0, 5)"),
        "observations": MODEL["observations"],
    }
    (a, b, c), (t1, t2) = rng.normal(0, 0.1, (3, 2000)), np.sort(rng.uniform(0, 9, (2, 2000)), 0)
    (words,) = said(sampled(a=a, b=b, c=c, t1=t1, t2=t2), model)
    assert words.startswith("`level` has 2 changes with no clear place or direction.")
    rise, fall = said(sampled(a=a, b=b + 5, c=c, t1=t1, t2=t1 + 0.5), model)
    assert rise.startswith("`level` rose by 5") and fall.startswith("`level` fell by 5")


def test_an_open_count_leads():
    schedule = {"changes": [0, 1, 2], "values": "Normal(0, 5)", "times": "Uniform(0, 10)"}
    model = {"switching": {"level": schedule}, "observations": MODEL["observations"]}
    fit = sampled(level_1=0.1 * NORMAL, level_2=2 - 0.1 * NORMAL, level_time_1=6 + 0.1 * NORMAL)
    fit.estimates.append(Estimate("level_changes", 1))
    fit.groups["changes"] = {"level_probability": Variable(("changes",), np.array([0.1, 0.6, 0.3]))}
    fit.coords["changes"] = [0.0, 1.0, 2.0]
    count, change = said(fit, model)
    assert count == (
        "`level` most probably changed once.\nThat has a probability of 60%. Or it changed twice "
        "(30%), or did not change (10%). That it changed at all has a probability of 90%."
    )
    assert change.startswith("`level` rose by 2 at time 6.00.")


def test_each_subject_is_told_its_own_change():
    model = MODEL | {"parameters": {"before": 1, "after": {"start": 1, "per": "subject"}, "tau": 4}}
    estimates = [Estimate("after", x, subject=name) for name, x in (("x", 0.5), ("y", 2.0))]
    first, second = said(Fit(estimates), model, dataset("a", (9, 9), ("x", "y"), truth={}))
    assert first.startswith("`level` of x fell by 50% at time 4.")
    assert second.startswith("`level` of y rose by 100% at time 4.")


def test_regimes_are_told_by_their_shares_and_switches():
    shares = np.array([[[1.0, 0.0]] * 6 + [[0.25, 0.75]] * 4])
    fit = replace(sampled(noise=1 + 0.1 * NORMAL), coords={"regime": ["calm", "wild"]})
    fit.groups["states"] = {"smoothed_probability": Variable(("subject", "row", "regime"), shares)}
    model = {"parameters": {"noise": "HalfNormal(1)"}, "observations": {"y": "Normal(0, noise)"}}
    assert said(fit, model) == [
        "The fit puts 70% of the rows in `calm` and 30% of the rows in `wild`.\n"
        "The most probable regime switches 1 time: to `wild` at time 6. "
        "On 60% of the rows one regime has a probability of 90% or more."
    ]


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [(1.7e9 + 0.126, 0.1, "1700000000.13"), (0.58712, 0.019, "0.587"), (3e-7, 1e-8, "3.00e-07")],
)
def test_numbers_have_the_digits_that_their_uncertainty_deserves(value, uncertainty, text):
    assert number(value, uncertainty) == text


def test_a_short_figure_keeps_its_zeros_and_ends_in_no_point():
    assert [short(x) for x in (0.1, 9.96, 123.4)] == ["0.10", "10", "123"]


def test_a_change_at_a_detected_time_claims_no_probability():
    fit = sampled(before=0 * NORMAL, after=5 + NORMAL, tau=4 + 0 * NORMAL)
    fit.metrics["interval_kind"] = "conditional"
    (words,) = said(fit)
    assert "the time is taken as exact" in words and "probability" not in words


RAMP = {"values": ["before", "after"], "times": ["tau"], "over": "days"}


def test_a_gradual_change_is_told_by_its_beginning_and_its_length():
    model = RATES | {"switching": {"level": RAMP}}
    model["parameters"] = model["parameters"] | {"days": "HalfNormal(5)"}
    draws = {"before": 4 + 0 * NORMAL, "after": 1 + 0.2 * NORMAL, "tau": 4.5 + NORMAL}
    fit = sampled(**draws, days=3 + 0.5 * NORMAL)
    assert said(fit, model, dataset("a", origin=MARCH)) == [
        "`level` fell gradually by 75%, beginning on 2020-03-05.\nIt went from 4 to 1.00 (0.61 to "
        "1.39), by 65% to 85%, beginning between 2020-03-03 and 2020-03-07. It took 3.0 (2.0 to "
        "4.0) days. The probability that it fell is over 99%."
    ]


@pytest.mark.parametrize(("shape", "quarter"), [("linear", 0.25), ("smooth", 3 / 16 - 2 / 64)])
def test_a_gradual_change_is_drawn_as_one(shape, quarter):
    model = MODEL | {"switching": {"level": RAMP | {"over": 4, "shape": shape}}}
    fit = Fit([Estimate("before", 1.0), Estimate("after", 3.0), Estimate("tau", 2.0)])
    tree = to_tree(replace(cell("a"), model=model), [(dataset("a"), fit)])
    x, y = plot.rates(tree).axes[0].lines[0].get_data()
    assert np.interp([1, 3, 4, 7], x, y) == pytest.approx([1, 1 + 2 * quarter, 2, 3], abs=1e-3)
    (span,) = plot.data(tree).axes[0].patches
    assert (span.get_x(), span.get_width()) == (2, 4)
    assert "The model fixes its length at 4 time units." in answer(FitView(tree))[0]


CULL = {
    "states": {"N": 10},
    "equations": {"N": "0.1 * N"},
    "events": [
        {"at": "tau", "set": {"N": "N * (1 - cull)"}},
        {"at": {"start": 1, "every": 3}, "set": {"N": "N + 1"}},
    ],
    "doses": {"N": {}},
    "parameters": {"tau": "Uniform(0, 9)", "cull": "Beta(1, 1)"},
    "derived": {"gone": "first_time(N < 1)"},
    "observations": {"y": "Normal(N, 1)"},
}


def test_an_event_and_a_first_time_are_told_with_their_dates():
    fit = sampled(tau=4.5 + NORMAL, cull=0.5 + 0.1 * NORMAL)
    fit.estimates.append(Estimate("gone", 7.2, 1, 5.2, 9.2))
    described = replace(cell("a"), model=CULL, time_names=["tau", "gone"])
    assert answer(FitView(to_tree(described, [(dataset("a", origin=MARCH), fit)]))) == [
        "The event that sets `N` came on 2020-03-05.\n"
        "The time lies between 2020-03-03 and 2020-03-07.",
        "`gone` is 2020-03-08 (between 2020-03-06 and 2020-03-10).",
        "`cull` is 0.5000.",
    ]


def test_events_doses_and_limits_are_marked():
    none = np.zeros(1, int)
    doses = Doses(
        np.array([0.5]), none, none + 9.0, none, none, none + 2.0, none + 2, none, none > 0
    )
    data = dataset("a")
    sides = np.array([-1, 0, 0, 0, 0, 0, 0, 0, 1, -1])
    data = replace(data, series=(replace(data.series[0], doses=doses, censoring={"y": sides}),))
    fit = Fit([Estimate("tau", 5.5), Estimate("cull", 0.5)])
    axes = plot.data(to_tree(replace(cell("a"), model=CULL), [(data, fit)])).axes[0]
    drawn = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
    assert drawn["event"] == [1, 4, 5.5, 7] and drawn["dose"] == [0.5, 2.5, 4.5]
    assert drawn["below a limit"] == [0, 9] and drawn["above a limit"] == [8]
    assert drawn["data"] == [1, 2, 3, 4, 5, 6, 7] and drawn["change"] == [5.5, 5.5]


def test_a_schedule_by_group_is_told_once_for_each_label():
    model = RATES | {"parameters": RATES["parameters"] | {"after": {"start": 1, "per": "arm"}}}
    data = dataset("a", (10, 10, 10), ("p", "q", "r"))
    arms = ("placebo", "drug", "placebo")
    series = [
        replace(s, labels={"arm": np.full(10, x)}) for s, x in zip(data.series, arms, strict=True)
    ]
    draws = {"after[drug]": 1 + 0.1 * NORMAL, "after[placebo]": 6 + 0.1 * NORMAL}
    fit = sampled(before=4 + 0 * NORMAL, tau=4 + 0.1 * NORMAL, **draws)
    drug, placebo = said(fit, model, replace(data, series=tuple(series)))
    assert drug.startswith("`level` of drug fell by 75% at time 4.00.")
    assert placebo.startswith("`level` of placebo rose by 50% at time 4.00.")
