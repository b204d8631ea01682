import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.methods.fitting import fit_all
from switchray.methods.table import choose_method
from switchray.spec.load import load_model
from tests.small import dataset_of, draws, fitted, model_of, series_of

LINE = """
parameters:
  a: Normal(0, 2)
  b: Normal(0, 2)
derived: {total: a + b}
observations:
  y: Normal(a + b * t, 0.5)
"""
LEVELS = """
switching:
  m:
    changes: %s
    values: Normal(0, 2)
    times: Uniform(0, 19)
    min_gap: %s
observations:
  y: Normal(m, 0.5)
"""
SIR = """
start: {shift}
states: {{S: 0.999 * N, I: 0.001 * N}}
equations: {{S: -beta * S * I / N, I: beta * S * I / N - 0.1 * I}}
switching: {{beta: [b1, tau, b2]}}
parameters:
  N: {people}
  b1: LogNormal(log(0.3), 0.3)
  b2: LogNormal(log(0.2), 0.3)
  tau: Uniform({shift}, {shift} + 40)
observations:
  y: LogNormal(log(I), 0.1)
"""
TIMES = np.arange(20.0)
NOISE = 0.5 * np.random.default_rng(0).standard_normal(20)


def level_evidence(y, changes):
    """By enumerating the gaps between rows that the changes fall into."""

    def segment(y):
        covariance = 0.25 * np.eye(len(y)) + 4
        return stats.multivariate_normal(cov=covariance).logpdf(y) if len(y) else 0.0

    scores = {(i, j): segment(y[i:j]) for i in range(21) for j in range(i, 21)}
    terms = []
    for cuts in itertools.combinations_with_replacement(range(1, 20), changes):
        orders = math.factorial(changes) / math.prod(math.factorial(cuts.count(c)) for c in {*cuts})
        fit = sum(scores[pair] for pair in itertools.pairwise([0, *cuts, 20]))
        terms.append(fit + math.log(orders / 19**changes))
    return special.logsumexp(terms)


@pytest.mark.parametrize("gradients", [None, True])
@pytest.mark.slow
def test_a_conjugate_line(gradients):
    y, design = 1 + 0.3 * TIMES + NOISE, np.column_stack([TIMES**0, TIMES])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 4)
    mean, sd = covariance @ design.T @ y / 0.25, np.sqrt(np.diag(covariance))
    evidence = stats.multivariate_normal(cov=4 * design @ design.T + 0.25 * np.eye(20)).logpdf(y)

    fit = fitted(model_of(LINE), dataset_of(TIMES, y=y), gradients=gradients)
    assert fit.status == "ok"
    assert fit.metrics["log_evidence"] == pytest.approx(evidence, abs=0.1)
    for estimate, centre, spread in zip(fit.estimates, mean, sd, strict=False):
        assert estimate.estimate == pytest.approx(centre, abs=0.15 * spread)
        assert estimate.sd == pytest.approx(spread, rel=0.1)
        assert estimate.ess >= 1000
    assert draws(fit, "total") == pytest.approx(draws(fit, "a") + draws(fit, "b"))


@pytest.mark.slow
def test_evidence_for_each_count_of_ordered_changes():
    y = np.select([TIMES < 6, TIMES < 13], [0, 2.5], 1) + NOISE
    exact = np.array([level_evidence(y, changes) for changes in range(4)])
    fit = fitted(model_of(LEVELS % ([0, 1, 2, 3], 0)), dataset_of(TIMES, y=y))

    changes = {name: variable.values for name, variable in fit.groups["changes"].items()}
    assert fit.status == "ok", fit.message
    assert changes["m_log_evidence"] == pytest.approx(exact, abs=0.1)
    assert changes["m_probability"] == pytest.approx(special.softmax(exact), abs=0.03)
    assert fit.metrics["log_evidence"] == pytest.approx(special.logsumexp(exact, b=0.25), abs=0.1)
    # Two and three changes are 0.05 apart in exact log evidence, which is within the error above.
    count = {each.name: each.estimate for each in fit.estimates}["m_changes"]
    assert count == changes["m_probability"].argmax() and exact[int(count)] > exact.max() - 0.1
    near_first = (changes["m_time"] > 4.8) & (changes["m_time"] < 6.2)
    assert changes["m_change_probability"][near_first].sum() > 0.95


def test_no_draw_breaks_the_gap_to_fit_an_outlier():
    fit = fitted(model_of(LEVELS % ([2], 7)), dataset_of(TIMES, y=NOISE + 6 * (TIMES == 9)))
    assert (draws(fit, "m_time_2") - draws(fit, "m_time_1")).min() >= 7


def test_two_modes_get_their_weights():
    model = model_of("""
parameters: {a: "Normal(0.3, 1)"}
observations:
  y: Normal(a^2, 0.02)
""")
    fit = fitted(model, dataset_of([0], y=[1.0]))
    assert fit.status == "ok"
    assert (draws(fit, "a") > 0).mean() == pytest.approx(special.expit(0.6), abs=0.04)


def test_a_long_curved_ridge_keeps_its_tails():
    model = model_of("""
parameters: {a: "LogNormal(0, 1)", b: "LogNormal(0, 1)"}
observations:
  y: Normal(a * b / (1 + b), 0.01)
""")
    fit = fitted(model, dataset_of([0], y=[0.5]))
    grid = np.linspace(-5, 5, 2001)
    log_a = np.log(0.5 * (1 + np.exp(-grid)))  # where the ridge is
    exact = special.softmax(-(grid**2 + log_a**2) / 2).cumsum()
    found = (np.log(draws(fit, "b"))[:, None] < grid).mean(axis=0)
    assert np.abs(found - exact).max() < 0.05
    assert 1 - found[exact.searchsorted(0.975)] == pytest.approx(0.025, abs=0.012)


@pytest.mark.slow
def test_a_search_too_small_to_agree_is_not_ok():
    model = model_of("""
parameters: {w: "Uniform(0, 300)"}
observations:
  y: Normal(sin(w * t), 0.05)
""")
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 30))
    dataset = dataset_of(times, y=np.sin(77 * times))
    starved = fitted(model, dataset, particles=32, budget=1)
    assert starved.status == "unreliable"
    assert "particles" in starved.message
    fit = fitted(model, dataset)
    assert fit.status == "ok", fit.message
    assert fit.estimates[0].estimate == pytest.approx(77, abs=0.01)


@pytest.mark.parametrize(("people", "shift"), [(1e8, 0), (1, -43_000), (1, 1.7e9)])
@pytest.mark.slow
def test_units_and_origin_do_not_matter(people, shift):
    times = np.arange(0, 40.0, 2)
    y = 1e-3 * np.exp(0.25 * np.minimum(times, 15) + 0.02 * np.maximum(times - 15, 0) + NOISE / 5)
    plain = fitted(model_of(SIR.format(people=1, shift=0)), dataset_of(times, y=y))
    moved = fitted(
        model_of(SIR.format(people=people, shift=shift)), dataset_of(times + shift, y=people * y)
    )
    assert moved.status == "ok"
    for before, after in zip(plain.estimates, moved.estimates, strict=True):
        expected = before.estimate + shift * (before.name == "tau")
        assert after.estimate == pytest.approx(expected, abs=0.2 * before.sd, rel=0)
        assert after.sd == pytest.approx(before.sd, rel=0.12)


def test_a_tied_segment_is_one_parameter():
    model = model_of("""
switching: {m: [a, 5, b, 12, a]}
parameters: {a: "Normal(0, 100)", b: "Normal(0, 100)"}
observations:
  y: Normal(m, 0.5)
""")
    a, _ = fitted(model, dataset_of(TIMES, y=NOISE)).estimates
    assert a.estimate == pytest.approx(NOISE[(TIMES < 5) | (TIMES >= 12)].mean(), abs=0.02)
    assert a.sd == pytest.approx(0.5 / math.sqrt(13), rel=0.1)


def test_bands_forecasts_and_pointwise_scores():
    y, design = 1 + 0.3 * TIMES + NOISE, np.column_stack([np.ones(25), np.arange(25.0)])
    covariance = np.linalg.inv(design[:20].T @ design[:20] / 0.25 + np.eye(2) / 4)
    mean = design @ covariance @ design[:20].T @ y / 0.25
    sd = np.sqrt(0.25 + np.einsum("ij,jk,ik->i", design, covariance, design))
    exact = stats.norm.ppf(np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])[:, None], mean, sd)

    fit = fitted(model_of(LINE), dataset_of(TIMES, y=y), forecast=5, pointwise=True)
    groups = fit.groups
    found = np.hstack(
        [groups[name]["y"].values[:, 0] for name in ("posterior_predictive", "predictions")]
    )
    assert found == pytest.approx(exact, abs=0.2)
    assert groups["predictions"]["time"].values[0] == pytest.approx(np.arange(20, 25))
    totals = groups["log_likelihood"]["y"].values.sum(axis=(2, 3))
    assert totals == pytest.approx(groups["sample_stats"]["log_likelihood"].values)


def test_a_bad_dataset_fails_alone():
    model = model_of("""
parameters: {a: HalfNormal(1)}
observations:
  y: Poisson(a * t)
""")
    datasets = [dataset_of([0, 1], y=y) for y in ([3, 1], [np.nan, np.nan], [0, 1])]
    rngs = np.random.default_rng(0).spawn(3)
    impossible, empty, good = fit_all(choose_method("smc", model), model, datasets, rngs)
    assert "impossible" in impossible.failure
    assert "`y` at time 0" in impossible.failure
    assert "no observed value" in empty.failure
    assert good.status == "ok"


def test_a_parameter_without_a_prior_is_named():
    model = model_of("{parameters: {a: {start: 1}}, observations: {y: Normal(a)}}")
    with pytest.raises(InputError, match=r"parameters\.a.*prior.*mle"):
        choose_method("smc", model)


@pytest.mark.parametrize(
    ("name", "file", "column", "tolerance", "count"),
    [
        ("lotka_volterra", "lotka_volterra/observations.csv", "published", 0.4, 5),
        ("gene_expression", "gene/observations.csv", "quadrature", 0.2, 10),
        ("seird", "germany/cumulative_per_million.csv", "published", 0.4, 1),
    ],
)
@pytest.mark.slow
def test_published_posteriors(reference_data, name, file, column, tolerance, count):
    model, path = load_model(name), reference_data / file
    table = pd.read_csv(path.parent / "reference.csv", dtype={"dataset": str})
    for dataset in read_datasets(path, model)[:count]:
        fit = fitted(model, dataset)
        assert fit.status == "ok", fit.message
        rows = table[table.dataset == dataset.label] if "dataset" in table else table
        for _, row in rows.iterrows():
            found, sd = draws(fit, row.parameter), row[f"{column}_sd"]
            assert found.mean() == pytest.approx(row[f"{column}_mean"], abs=tolerance * sd)
            assert 1 / 1.35 < found.std() / sd < 1.35


@pytest.mark.slow
def test_evidence_of_a_switching_decay_against_quadrature():
    model = model_of("""
states: {x: 5}
equations: {x: -k * x}
switching: {k: [0.05, tau, after]}
parameters: {after: "LogNormal(-1, 0.5)", tau: "Uniform(0, 19)"}
observations:
  y: Normal(x, 0.5)
""")

    def path(after, tau):
        return 5 * np.exp(-0.05 * np.minimum(TIMES, tau) - after * np.maximum(TIMES - tau, 0))

    y, middles = path(0.4, 8.3) + NOISE, (np.arange(400) + 0.5) / 400
    after = stats.lognorm(0.5, 0, math.exp(-1)).ppf(middles)[:, None, None]
    scores = stats.norm.logpdf(y, path(after, 19 * middles[:, None]), 0.5).sum(axis=-1)
    exact = special.logsumexp(scores, b=1 / scores.size)
    fit = fitted(model, dataset_of(TIMES, y=y))
    assert fit.metrics["log_evidence"] == pytest.approx(exact, abs=0.1)


def test_an_unknown_that_the_data_says_nothing_about_is_named():
    fit = fitted(model_of(LINE), dataset_of([0], y=[1.0]))
    assert "next to nothing about `b`:" in fit.message


@pytest.mark.slow
def test_subjects_that_follow_their_population_are_not_said_to_repeat_their_prior():
    model = model_of("""
parameters:
  centre: Normal(0, 10)
  level: {prior: 'Normal(centre, 0.02)', per: subject}
observations: {y: 'Normal(level, 0.5)'}
""")
    series = tuple(series_of(TIMES, subject, y=3 + NOISE) for subject in "abc")
    fit = fitted(model, Dataset("1", series), predictions="none")
    assert fit.status == "ok"
    assert "next to nothing" not in fit.message


@pytest.mark.parametrize("ess", [2000, 300_000, 1e9])
def test_the_advice_for_a_large_ess_can_be_followed(ess):
    options = {"name": "smc", "ess": ess}
    with pytest.raises(InputError, match=r"method\.ess") as refusal:
        choose_method(options, model_of(LINE))
    if most := re.search(r"ask for ([\d,]+)", str(refusal.value)):
        return test_the_advice_for_a_large_ess_can_be_followed(int(most[1].replace(",", "")))
    options |= {key: int(n) for key, n in re.findall(r"`(\w+): (\d+)`", str(refusal.value))}
    assert choose_method(options, model_of(LINE)).options.wanted_ess == ess


@pytest.mark.slow
def test_the_advice_for_a_step_without_noise_can_be_followed():
    text = """
switching: {m: [a, tau, b]}
parameters: {a: 'Normal(0, 5)', b: 'Normal(0, 5)', tau: 'Uniform(0, 19)', s: %s}
observations: {y: 'Normal(m, s)'}
"""
    dataset = dataset_of(TIMES, y=1 + (TIMES > 12))
    fit = fitted(model_of(text % "HalfNormal(1)"), dataset, budget=1, predictions="none")
    assert "fix `s` or give it a `min`" in fit.message
    bounded = model_of(text % "{prior: HalfNormal(1), min: 0.01}")
    assert fitted(bounded, dataset, predictions="none").status == "ok"
