"""Awkward data and models: each gives the right rates, or says what is wrong."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from switchray.data.dataset import Dataset
from switchray.errors import FitError, InputError
from switchray.methods.reaction_counts.counts import read_counts
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from tests.methods.reaction_counts.networks import (
    CELLS,
    METHODS,
    WORKED,
    fit,
    log_rates,
    network,
    rates,
    row,
    series,
    simulated,
    table,
)

pytestmark = pytest.mark.slow

DECAY = {"X -> 0": "x * X", "Y -> 0": "y * Y"}
TWO_DECAYS = network({"X": 9, "Y": 9}, DECAY, {"x": 1, "y": 1})
BIRTH_DEATH = {"0 -> X": "k", "X -> 0": "d * X"}


@pytest.mark.parametrize("method", METHODS)
def test_intervals_without_reactants_are_masked(method):
    x, y = [30, 28, 27, 24, 23, 21], [3, 1, 0, 0, 0, 0]
    whole = fit(method, TWO_DECAYS, table(range(6), X=x, Y=y))
    while_present = fit(method, TWO_DECAYS, table(range(3), X=x[:3], Y=y[:3]))
    assert rates(whole)["y"] == pytest.approx(rates(while_present)["y"], rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_rate_without_exposure_is_named_and_not_estimated(method):
    fitted = fit(method, TWO_DECAYS, table(range(4), X=[30, 28, 27, 24], Y=[0] * 4))
    assert np.isnan(rates(fitted)["y"]) and 0.05 < rates(fitted)["x"] < 0.1
    assert fitted.status == "unreliable" and "cannot inform `y`" in fitted.message


@pytest.mark.parametrize("method", METHODS)
def test_rate_without_events_rests_on_half_an_event(method):
    fitted = fit(method, TWO_DECAYS, table(range(4), X=[30, 28, 27, 24], Y=[10] * 4))
    assert rates(fitted)["y"] * 30 >= 0.5 - 1e-12
    if method != "em":
        assert rates(fitted)["y"] * 30 < 1.01 and row(fitted, "y").upper * 30 > 1.8
    assert method != "lla" or "half an event in all holds `y`" in fitted.message


@pytest.mark.parametrize("method", ["em", "em-poisson"])
def test_one_event_at_a_tiny_mean_does_not_explode(method):
    times = [0, 1e-4, 1, 2, 3, 4, 5, 6]
    fitted = fit(method, TWO_DECAYS, table(times, X=[30, 29, 27, 24, 23, 21, 20, 19], Y=[9] * 8))
    assert fitted.metrics["converged"] and 0.05 < rates(fitted)["x"] < 2


@pytest.mark.parametrize("method", METHODS)
def test_huge_counts(method):
    rng, x = np.random.default_rng(0), [1e14]
    for _ in range(7):
        x.append(x[-1] - rng.poisson(0.01 * x[-1]))
    fitted = fit(method, TWO_DECAYS, table(range(8), X=x, Y=x))
    assert rates(fitted)["x"] == pytest.approx(0.01, rel=1e-5)
    if method != "em":  # with so many events, even this small bias is many standard errors
        bias = (-np.log(0.99) - 0.01) / row(fitted, "x").sd
        assert fitted.metrics["bias_in_errors"] == pytest.approx(bias, rel=0.02)
    assert len(fitted.warnings) == (method != "em")


def test_slow_em_says_that_it_stopped_early():
    fitted = fit("em", CELLS, WORKED, max_iterations=20)
    assert (fitted.status, fitted.metrics["converged"]) == ("unreliable", 0)
    assert "after 20 iterations" in fitted.message
    limit = fit("em", CELLS, WORKED, tolerance=1e-9, max_iterations=10_000)
    shortfall = np.abs(log_rates(limit) - log_rates(fit("em", CELLS, WORKED))).max()
    assert 0.02 <= round(shortfall, 2) <= 0.06


def changed(column, index, value):
    values = WORKED.series[0].columns[column].copy()
    values[index] = value
    columns = {**WORKED.series[0].columns, column: values}
    return table(WORKED.series[0].times, **columns)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("value", "change"), [(124, "C -2"), (129, r"C \+3")])
def test_impossible_change_names_its_interval(method, value, change):
    """C never falls, and comes in pairs."""
    with pytest.raises(FitError, match=f"from time 0.1187 to time 0.1525: .*{change}"):
        fit(method, CELLS, changed("C", 5, value))


def test_measurement_noise_allows_any_change():
    assert np.isfinite(log_rates(fit("em", CELLS, changed("C", 5, 123), noise_variance=1))).all()


def test_change_that_no_whole_events_produce():
    model = network({"X": 0}, {"0 -> 2 X": "a", "0 -> 3 X": "b"}, {"a": 1, "b": 1})
    with pytest.raises(FitError, match=r"from time 1 to time 2: X \+1"):
        fit("em-poisson", model, table(range(4), X=[0, 5, 6, 10]))


def test_corrections_are_an_error_until_clipped():
    rows = series(range(5), "Lazio", X=[30, 28, 29, 24, 24], Y=[2, 0, 0, 1, 1])
    dataset = Dataset("1", (replace(rows, lines=np.arange(2, 7)),), datetime(2020, 3, 1))
    where = r"from 2020-03-02 to 2020-03-03 \(subject `Lazio`, line 4\): X \+1"
    with pytest.raises(FitError, match=f"{where}.*2 intervals.*corrections: clip"):
        fit("lla", TWO_DECAYS, dataset)
    fitted = fit("lla", TWO_DECAYS, dataset, corrections="clip")
    assert rates(fitted) == pytest.approx({"x": 7 / 111, "y": 2 / 3})
    assert fitted.metrics["clipped"] == 2 and "2 impossible" in fitted.message
    with pytest.raises(InputError, match="nothing to clip"):
        choose_method({"name": "em", "corrections": "clip"}, CELLS)


def test_missing_and_repeated_rows_are_stepped_over():
    x, y = [30, 28, 28, np.nan, 24], [9, 8, 8, 7, 7]
    fitted = fit("lla", TWO_DECAYS, table([0, 1, 1, 2, 3], X=x, Y=y))
    assert rates(fitted) == pytest.approx({"x": 6 / 86, "y": 2 / 25})
    deaths = fitted.groups["events"]["counts"].values[0, :, 0]
    np.testing.assert_allclose(deaths, [np.nan, 2, np.nan, np.nan, 4])
    with pytest.raises(FitError, match="needs two rows"):
        fit("lla", TWO_DECAYS, table([0], X=[3], Y=[3]))


@pytest.mark.parametrize("method", METHODS)
def test_confounded_rates_are_named(method):
    reactions = {"X -> 0": "x * X", "X + Y -> Y": "y * X * Y"}
    model = network({"X": 9, "Y": 9}, reactions, {"x": 1, "y": 1})
    fitted = fit(method, model, table(range(6), X=[30, 28, 27, 24, 23, 21], Y=[4] * 6))
    assert "cannot tell `x`, `y` apart" in fitted.message and np.isnan(row(fitted, "x").sd)


def test_overdispersion_widens_the_errors():
    x = 10_000 - np.cumsum([0, 10, 190, 30, 170, 20, 180, 100])
    dataset = table(range(8), X=x, Y=x)
    fitted, rate = fit("lla", TWO_DECAYS, dataset), 700 / x[:-1].sum()
    dispersion = ((-np.diff(x) - rate * x[:-1]) ** 2 / (rate * x[:-1])).sum() / 6
    assert fitted.metrics["dispersion"] == pytest.approx(dispersion)
    assert row(fitted, "x").sd == pytest.approx(rate * np.sqrt(dispersion / 700))
    assert fitted.status == "ok" and "times as much" in fitted.message
    assert "reads that spread as more events" in fit("em", TWO_DECAYS, dataset).warnings[0]


def test_published_em_warns_of_its_bias_on_rare_reactions():
    assert (
        "`theta6`, `em` overestimates"
        in fit("em", CELLS, simulated(CELLS, every=10, intervals=48)).message
    )


def test_wide_gaps_are_warned_of():
    close, wide = (simulated(CELLS, every=every, intervals=48) for every in (30, 300))
    assert "far apart" not in fit("em-gaussian", CELLS, close).message
    assert "far apart" in fit("em-gaussian", CELLS, wide).warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold(method):
    model = network(
        {"X": 9, "Y": 9}, DECAY, {"x": {"start": 0.01, "max": 0.02}, "y": {"start": 2, "min": 1}}
    )
    x = [30, 28, 27, 24]
    fitted = fit(method, model, table(range(4), X=x, Y=x))
    assert rates(fitted) == pytest.approx({"x": 0.02, "y": 1})
    assert "`max` holds `x`, `y`" in fitted.message


def test_subjects_share_rates_and_derive_their_own():
    own = {"start": 1, "per": "subject"}
    model = network(
        {"X": 9, "Y": 9}, DECAY, {"x": own, "y": 1}, derived={"ratio": "x / y", "life": "1 / y"}
    )
    subjects = (
        series(range(4), "a", X=[300, 280, 262, 244], Y=[400, 380, 360, 342]),
        series([0, 2], "b", X=[500, 450], Y=[200, 180]),
        series([5], "c", X=[1], Y=[1]),
    )
    fitted = fit("lla", model, Dataset("1", subjects))
    x, y = 56 / 842, 78 / 1540
    assert [rates(fitted)[name] for name in ("x[a]", "x[b]", "y")] == pytest.approx([x, 0.05, y])
    assert row(fitted, "ratio[a]").sd == pytest.approx(x / y * np.sqrt(1 / 56 + 1 / 78))
    assert row(fitted, "life").sd == pytest.approx(1 / y / np.sqrt(78))
    assert np.isnan(rates(fitted)["ratio[c]"]) and "cannot inform `x[c]`" in fitted.message
    exact = fit("em-poisson", model, Dataset("1", subjects))
    reach = np.exp(1.959964 * np.sqrt(1 / 56.5 + 1 / 78.5))
    ratio = row(exact, "ratio[a]")
    assert ratio.estimate == pytest.approx(56.5 / 842 / (78.5 / 1540))
    assert (ratio.lower, ratio.upper) == pytest.approx(
        (ratio.estimate / reach, ratio.estimate * reach)
    )


def test_exposure_follows_schedules_covariates_and_time():
    model = network(
        {"X": 9},
        {"0 -> X": "k * u * t", "X -> 0": "d * X * v"},
        {"k1": 1, "k2": 1, "d": "0.5"},
        switching={"k": ["k1", 0.5, "k2", 2.5, "k1"]},
        covariates={"u": "previous", "v": "linear"},
    )
    dataset = table([0, 1, 2, 3], X=[4, np.nan, 6, 7], u=[1, 3, 5, 7], v=[0, 2, 2, 4])
    problem = read_counts(model, dataset)
    by_hand = [[0.125, 5 * 1.375], [0.375 + 3 * 1.5, 5 * 1.125], [0.5 * 4 * 3, 0.5 * 6 * 3]]
    np.testing.assert_allclose(problem.unpadded(problem.counts.exposure), by_hand)


@pytest.mark.parametrize("per", [{}, {"per": "subject"}])
def test_detected_times_split_the_rates(per):
    tau = {"start": 5, "min": 0, "max": 10} | per
    given = {"k1": 400, "k2": 40, "d": "4", "tau": tau}
    model = network({"X": 100}, BIRTH_DEATH, given, switching={"k": ["k1", "tau", "k2"]})
    dataset = simulated(model, times="0:10:0.02", process="gillespie", subjects=["a"])
    fitted = fit("lla", model, dataset)
    assert (fitted.status, row(fitted, "k1").extra["interval"]) == ("unreliable", "conditional")
    found = rates(fitted)
    time = found.pop("tau[a]" if per else "tau")
    assert time == pytest.approx(5, abs=0.4)
    assert found == pytest.approx(rates(fit("lla", model.with_fixed({"tau": time}), dataset)))


@pytest.mark.parametrize("method", ["em", "em-gaussian", "em-poisson"])
def test_iterations_end_when_the_time_runs_out(method):
    fitted = fit(method, CELLS, WORKED, max_seconds=1e-9, tolerance=1e-12)
    assert "The time ran out" in fitted.warnings[0]
    assert fitted.metrics["iterations"] < 300 and np.isfinite(log_rates(fitted)).all()


def test_fixed_times_recover_each_segment():
    given = {"k1": 400, "k2": 40, "d": "4"}
    model = network({"X": 100}, BIRTH_DEATH, given, switching={"k": ["k1", 5.01, "k2"]})
    dataset = simulated(model, times="0:10:0.02", process="gillespie", subjects=32)
    assert rates(fit("lla", model, dataset)) == pytest.approx({"k1": 400, "k2": 40}, rel=0.07)


def test_noisy_observations_are_taken_as_exact_with_a_warning():
    model = load_model("gene_expression").with_fixed({"tau": 1})
    fitted = fit("lla", model, simulated(model, times="0:2:0.1", process="gillespie"))
    assert "takes counts as exact" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("reactions", "more", "message"),
    [
        ({"X -> 0": "a * X / (b + X)"}, {}, "X -> 0: .*`b` cannot be factored"),
        ({"X -> 0": "a * b * X"}, {}, "`a`, `b` cannot be factored"),
        ({"X -> 0": "a * X"}, {"states": {"X": "b"}}, "parameters.b: .*only the rates"),
        (
            {"X -> Y": "a * X", "Y -> X": "b * Y"},
            {"states": {"X": 1, "Y": 1}},
            "depends on `Y`, which is not counted",
        ),
        ({"X -> 0": "a * X", "0 -> X": "b"}, {"observations": {"X": "2 * X"}}, "exact count"),
    ],
)
def test_model_of_the_wrong_form_is_refused(reactions, more, message):
    document = {"states": {"X": 1}, "reactions": reactions, "observations": {"X": "X"}}
    parameters = {"a": {"start": 1}, "b": {"start": 1}}
    model = load_model(document | {"parameters": parameters, "likelihood": "filtered"} | more)
    with pytest.raises(InputError, match=message):
        choose_method("em", model)


def test_model_without_reactions_is_refused():
    with pytest.raises(InputError, match="needs `reactions`"):
        choose_method("lla", load_model("cooling"))


def test_too_many_combinations_name_the_alternative():
    pairs = [(a, b) for a in "ABCDE" for b in "ABCDE" if a != b]
    reactions = {f"{a} -> {b}": f"k * {a}" for a, b in pairs}
    with pytest.raises(InputError, match=r"16 event counts open.*`em-gaussian`"):
        choose_method("em-poisson", network(dict.fromkeys("ABCDE", 9), reactions, {"k": 1}))
    with pytest.raises(FitError, match=r"combinations.*`em-gaussian`"):
        fit("em-poisson", CELLS, WORKED, max_terms=1000)
