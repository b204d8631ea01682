"""A fit that runs out of time ends with what it has, flagged. The tests move the clock."""

from itertools import count

import numpy as np
import pytest

from switchray import progress
from switchray.methods.result import Doubt
from tests.small import dataset_of, draws, fitted, model_of

MEAN = "{parameters: {a: 'Normal(0, 10)'}, observations: {y: 'Normal(a, 0.1)'}}"
OPEN = """
switching: {m: {changes: [0, 1, 2], values: 'Normal(0, 10)', times: 'Uniform(0, 19)'}}
observations: {y: 'Normal(m, 0.1)'}
"""
DATA = dataset_of(np.arange(20), y=3 + 0.1 * np.random.default_rng(0).standard_normal(20))


@pytest.fixture
def fit_until(monkeypatch):
    """Fit with a budget that ends as soon as `when(stage, fraction)` holds."""

    def fit_until(when, model, method, **options):
        now, ticks = [0.0], count()

        def listener(update):
            if when(update.stage, update.fraction):
                now[0] = 1e9

        monkeypatch.setattr(progress, "monotonic", lambda: now[0] + next(ticks))
        with progress.listening(listener):
            return fitted(
                model_of(model), DATA, method, max_seconds=1e8, predictions="none", **options
            )

    return fit_until


def assert_flagged(fit):
    assert fit.status == "unreliable"
    assert fit.diagnostics[0].doubt is Doubt.TIME
    assert fit.message.startswith("The time ran out (`max_seconds: 1e+08`)")
    assert {each.values.shape for each in fit.groups["posterior"].values()} == {(4, 500)}


def test_a_budget_that_suffices_changes_nothing(fit_until):
    fit = fit_until(lambda *_: False, MEAN, "smc")
    assert fit.status == "ok"
    assert np.array_equal(draws(fit, "a"), draws(fitted(model_of(MEAN), DATA), "a"))


def test_smc_says_how_far_it_had_tempered(fit_until):
    fit = fit_until(lambda *_: True, MEAN, "smc")
    assert_flagged(fit)
    assert "between the prior and the posterior" in fit.message
    assert fit.evidence is None
    assert 0.1 < fit.estimates[0].sd < 10


def test_abc_keeps_its_last_generation(fit_until):
    fit = fit_until(lambda stage, _: stage == "generation 3", MEAN, "abc")
    assert_flagged(fit)
    assert fit.metrics["generations"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "has_chains"), [(0.2, False), (0.6, True)])
def test_nuts_gives_its_chains_or_else_its_search(fit_until, fraction, has_chains):
    fit = fit_until(lambda _, done: done > fraction, MEAN, "nuts")
    assert_flagged(fit)
    assert ("diverging" in fit.groups["sample_stats"]) == has_chains
    assert fit.estimates[0].sd == pytest.approx(0.1 / np.sqrt(20), rel=0.2)


def test_one_budget_spans_the_counts(fit_until):
    fit = fit_until(lambda stage, _: stage.startswith("2 change"), OPEN, "smc")
    assert_flagged(fit)
    assert "leave out 2 change(s) of `m`" in fit.message
    assert np.isnan(fit.groups["changes"]["m_probability"].values).tolist() == [False, False, True]
    assert fit.evidence is None


def test_no_count_is_compared_before_the_first_has_its_evidence(fit_until):
    fit = fit_until(lambda *_: True, OPEN, "smc")
    assert_flagged(fit)
    assert "No counts were compared" in fit.message
    assert "changes" not in fit.groups
