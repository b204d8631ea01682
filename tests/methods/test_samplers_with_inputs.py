"""The samplers on ramps, events and doses, against closed-form solutions on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from switchray.data.read import read_datasets
from tests.small import dataset_of, draws, fitted, model_of

pytestmark = pytest.mark.slow

TIMES = np.arange(1.0, 21.0)
NOISE = 0.3 * np.random.default_rng(0).standard_normal(len(TIMES))
MIDDLES = (np.arange(400) + 0.5) / 400
PRIORS = """
parameters: {when: 'Uniform(0, 20)', other: 'Uniform(0, 8)'}
observations: {y: 'Normal(x, 0.3)'}
"""


def ramp(when, other):
    """The integral of a rate that goes from 0 to 0.5."""
    since = np.maximum(TIMES - when, 0)
    return 0.5 * np.where(since < other, since**2 / (2 * other), since - other / 2)


def bolus(when, other):
    return np.where(when <= TIMES, other * np.exp(-0.2 * (TIMES - when)), 0)


CASES = {
    "ramp": (
        "equations: {x: k}\nswitching: {k: {values: [0, 0.5], times: [when], over: other}}",
        ramp,
    ),
    "event": ("equations: {x: -0.2 * x}\nevents: [{at: when, set: {x: x + other}}]", bolus),
    "dose": ("equations: {x: -0.2 * x}\ndoses: {x: {lag: when, fraction: other}}", bolus),
}


def problem(case):
    """The model, its data, and the log-likelihood on the grid [when, other]."""
    text, solution = CASES[case]
    model, y = model_of(f"start: 0\nstates: {{x: 0}}\n{text}{PRIORS}"), solution(7.4, 3) + NOISE
    dataset = dataset_of(TIMES, y=y)
    if model.doses:
        rows = {"ID": 1, "TIME": [0, *TIMES], "AMT": [1] + [0] * len(y), "y": [np.nan, *y]}
        (dataset,) = read_datasets(pd.DataFrame(rows), model)
    means = solution(20 * MIDDLES[:, None, None], 8 * MIDDLES[:, None])
    return model, dataset, stats.norm.logpdf(y, means, 0.3).sum(axis=-1)


def assert_marginals(fit, weights):
    assert fit.status == "ok", fit.message
    for name, width, marginal in [("when", 20, weights.sum(1)), ("other", 8, weights.sum(0))]:
        found = (draws(fit, name)[:, None] < width * np.arange(1, 401) / 400).mean(axis=0)
        assert np.abs(found - marginal.cumsum() / marginal.sum()).max() < 0.07


@pytest.mark.parametrize("case", CASES)
def test_nuts(case):
    model, dataset, scores = problem(case)
    fit = fitted(model, dataset, "nuts", predictions="none")
    assert_marginals(fit, np.exp(scores - scores.max()))
    assert fit.evidence.log_value == pytest.approx(special.logsumexp(scores, b=400**-2), abs=0.1)


@pytest.mark.parametrize("case", CASES)
def test_abc(case):
    model, dataset, scores = problem(case)
    fit = fitted(model, dataset, "abc", predictions="none")
    assert_marginals(fit, -scores <= fit.metrics["threshold"])


def test_an_open_count_of_ramps():
    model = model_of("""
switching: {k: {changes: [0, 1, 2], values: 'Normal(0, 2)', times: 'Uniform(0, 20)', over: 6}}
observations: {y: 'Normal(k, 0.3)'}
""")
    y = 1.5 * ((TIMES - 6) / 6).clip(0, 1) + NOISE

    def evidence(*times):
        """Given the times, the data is linear in the values. Overlapping ramps add up."""
        done = [np.ones(20), *(((TIMES - time) / 6).clip(0, 1) for time in times), np.zeros(20)]
        design = -np.diff(done, axis=0)
        covariance = 4 * design.T @ design + 0.09 * np.eye(20)
        volume = np.linalg.slogdet(2 * np.pi * covariance).logabsdet
        return -(y @ np.linalg.solve(covariance, y) + volume) / 2

    grid = (np.arange(80) + 0.5) / 4
    terms = [[evidence()], [evidence(a) for a in grid]]
    terms.append([evidence(*sorted((a, b))) for a in grid for b in grid])
    exact = [special.logsumexp(each, b=1 / len(each)) for each in terms]
    fit = fitted(model, dataset_of(TIMES, y=y), predictions="none")
    assert fit.status == "ok", fit.message
    assert fit.groups["changes"]["k_log_evidence"].values == pytest.approx(exact, abs=0.1)
