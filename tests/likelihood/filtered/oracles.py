"""Answers that owe nothing to the filter: one joint Gaussian, and sums over regime paths."""

from dataclasses import replace
from itertools import pairwise, product
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from switchray.data.dataset import BELOW, UNCENSORED, Dataset, Series
from switchray.likelihood.problem import Problem
from switchray.methods.options import LikelihoodOptions
from switchray.methods.outputs.predictions import add_predictions
from switchray.methods.result import Fit
from switchray.spec.load import load_model


def series(times, subject="", **columns):
    arrays = {name: np.asarray(values, float) for name, values in columns.items()}
    return Series(np.asarray(times, float), arrays, subject)


def censored(times, y, limit):
    """A series of `y` in which values below the limit are known only to be so."""
    sides = np.where(y <= limit, BELOW, UNCENSORED)
    return replace(
        series(times, y=np.maximum(y, limit)), censoring={"y": sides} if sides.any() else {}
    )


def problem(model, *every_series, solver="lanes", substeps=1):
    model = load_model({"likelihood": "filtered", **model} if isinstance(model, dict) else model)
    return Problem(model, Dataset("1", every_series), solver, substeps)


def outputs(problem, x, **options):
    """Arrays by "group/name", from one point or from several draws."""
    asked = LikelihoodOptions(**options)
    fit, x, rng = Fit(), np.atleast_2d(x), np.random.default_rng(0)
    add_predictions(fit, problem, x, asked, rng)
    return {
        f"{group}/{name}": values[0] if "chain" in dims else values
        for group, variables in fit.groups.items()
        for name, (dims, values) in variables.items()
    }


def over_gap(drift, noise, gap, offset=None):
    """(A, b, Q) of dx = (drift x + offset) dt + dw, by Van Loan's matrix exponentials."""
    size = len(drift)
    blocks = expm(np.block([[-drift, noise], [np.zeros_like(drift), drift.T]]) * gap)
    moved = blocks[size:, size:].T
    affine = np.zeros((size + 1, size + 1))
    affine[:size, :size], affine[:size, size] = drift, 0 if offset is None else offset
    return moved, expm(affine * gap)[:size, size], moved @ blocks[:size, size:]


def joint_states(mean, covariance, moves):
    """The mean and covariance of all rows' states, where each move is (A, b, Q)."""
    size, means, covariance = len(mean), [np.asarray(mean, float)], np.asarray(covariance, float)
    for matrix, offset, noise in moves:
        means.append(matrix @ means[-1] + offset)
        across = matrix @ covariance[-size:]
        own = across[:, -size:] @ matrix.T + noise
        covariance = np.block([[covariance, across.T], [across, own]])
    return np.concatenate(means), covariance


def dense(mean, covariance, loadings, offsets, noise, y):
    """Condition all states on all of y that is not NaN."""
    seen = ~np.isnan(y)
    if not seen.any():
        return SimpleNamespace(log_likelihood=0.0, mean=mean, covariance=covariance)
    loadings, expected = loadings[seen], (loadings @ mean + offsets)[seen]
    spread = loadings @ covariance @ loadings.T + noise[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, loadings @ covariance).T
    return SimpleNamespace(
        log_likelihood=multivariate_normal(expected, spread).logpdf(y[seen]),
        mean=mean + gain @ (y[seen] - expected),
        covariance=covariance - gain @ spread @ gain.T,
    )


def dense_by_row(states, sensors, y):
    """`sensors` holds (H, c, R) for each row of y[row, column]."""
    loadings, offsets, noise = zip(*sensors, strict=True)
    stacked = block_diag(*loadings), np.concatenate(offsets), block_diag(*noise)
    return dense(*states, *stacked, np.ravel(y))


def up_to(y, row):
    return np.where(np.arange(len(y)).reshape(-1, *[1] * (y.ndim - 1)) <= row, y, np.nan)


def enumerated(initial, transitions, log_likelihood):
    """The log-likelihood and Pr(regime)[row], given transitions[row - 1][old, new]."""
    regimes = range(len(initial))
    paths = np.array(list(product(regimes, repeat=len(transitions) + 1)))
    joint = np.array([log_likelihood(path) for path in paths]) + np.log(initial)[paths[:, 0]]
    for chances, (old, new) in zip(transitions, pairwise(paths.T), strict=True):
        joint += np.log(chances[old, new])
    weights = np.exp(joint - logsumexp(joint))
    return logsumexp(joint), np.array([weights @ (paths == k) for k in regimes]).T
