"""The words, for fits whose draws are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from switchray.methods.result import Estimate, Fit, Variable
from switchray.reporting.stored.fit_view import FitView
from switchray.reporting.text.answer import answer
from switchray.reporting.text.formatting import number, short
from tests.results.made_up import MARCH, MODEL, cell, dataset, to_tree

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
        (Estimate("after", 2.0, 2.0, -2.0, 6.0), "shows no clear change", "intervals overlap"),
        (Estimate("after", 2.0), "rose by 3 at", "does not say how sure"),
    ],
)
def test_a_point_estimate_claims_no_probability(after, point, certainty):
    (words,) = said(Fit([Estimate("before", -1.0, 0.1, -1.2, -0.8), after, Estimate("tau", 4.0)]))
    assert point in words and certainty in words and "probability" not in words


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
