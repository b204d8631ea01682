"""A case's likelihood and posterior in plain units, without any code of switchray's.

Parameters are arrays that broadcast against each other; rows are a last axis beyond theirs.
"""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from jobs.random_models.cases import ROWS, TRUTH, Case
from jobs.random_models.constructs import CONSTRUCTS, PARAMETERS
from jobs.random_models.quadrature import Posterior, first_edges, integrate, log_masses, midpoints


def log_likelihood(case: Case, unknowns: dict[str, Any]) -> Any:
    """NaN or -inf where the data is impossible."""
    values = {name: np.asarray(value)[..., None] for name, value in (TRUTH | unknowns).items()}
    if case.construct == "regimes":
        return _forward_algorithm(*(_scores(case, values[n], values["s"]) for n in ("a", "b")))
    if case.construct == "random walk":
        variances, axes = np.linalg.eigh(np.minimum.outer(case.times, case.times))
        spread = np.sqrt(20 * values["k"] * variances.clip(0) + (12 * values["s"]) ** 2)
        return stats.norm.logpdf((case.y - values["a"]) @ axes, 0, spread).sum(axis=-1)
    mean = CONSTRUCTS[case.construct].mean(t=case.times, u=case.u, **values)
    total = _scores(case, mean, values["s"]).sum(axis=-1)
    return total + (_copula(case, mean, values) if case.is_correlated else 0.0)


def posterior(case: Case) -> Posterior:
    """By quadrature."""
    priors = dict(case.priors)
    if case.construct == "hierarchy":  # a wide stand-in, which `log_coupling` divides out again
        priors["a"] = priors["a"]._replace(family="HalfCauchy", centre=TRUTH["a"])

    def log_coupling(*grid: Any) -> Any:
        values = TRUTH | dict(zip(priors, grid, strict=True))
        if case.construct == "hierarchy":
            given_b = stats.lognorm.logpdf(values["a"], 0.5, 0, values["b"])
            return given_b - priors["a"].exact()[0].logpdf(values["a"])
        in_order = case.construct != "two changes" or values["later"] - values["tau"] >= 1
        return np.where(in_order, 0.0, -np.inf)

    def weight(*grid: Any) -> Any:
        return log_likelihood(case, dict(zip(priors, grid, strict=True))) + log_coupling(*grid)

    edges = [first_edges(prior, _likely_values(case, name)) for name, prior in priors.items()]
    found = integrate(weight, list(priors.values()), edges)
    if case.construct != "two changes":
        return found
    allowed = integrate(log_coupling, list(priors.values()), edges).log_evidence
    return found._replace(log_evidence=found.log_evidence - allowed)


def log_evidence_by_count(case: Case) -> np.ndarray:
    """For 0, 1 and 2 changes, by enumerating the gaps between rows in which they may lie."""
    prior, sizes = case.priors["a"], np.geomspace(1e-4, 1e4, 4000)
    edges = first_edges(prior, np.concatenate([sizes, -sizes[::10]]))
    scores = np.nan_to_num(_scores(case, midpoints(edges)[:, None], TRUTH["s"]), nan=-np.inf)
    masses, chances = log_masses(prior, edges), np.diff(case.times) / case.times[-1]
    segments = {
        (first, end): logsumexp(masses + scores[:, first:end].sum(axis=1))
        for first, end in combinations_with_replacement(range(ROWS + 1), 2)
    }

    def with_changes_before(rows: tuple[int, ...]) -> float:
        orders = math.factorial(len(set(rows)))  # for up to two changes
        chance = orders * math.prod(chances[row - 1] for row in rows)
        ends = zip((0, *rows), (*rows, ROWS), strict=True)
        return math.log(chance) + sum(segments[each] for each in ends)

    placings = (combinations_with_replacement(range(1, ROWS), count) for count in range(3))
    return np.array([logsumexp(list(map(with_changes_before, each))) for each in placings])


def _scores(case: Case, mean: Any, s: Any) -> Any:
    """[..., row]"""
    mean, s, _ = np.broadcast_arrays(mean, s, case.y)
    scores = np.zeros(mean.shape)
    for side in np.unique(case.sides):
        rows = case.sides == side
        given, y = case.observation.exact(mean[..., rows], s[..., rows]), case.y[rows]
        counts = hasattr(given, "pmf")
        if side:
            scores[..., rows] = given.logsf(y) if side > 0 else given.logcdf(y - counts)
        else:
            scores[..., rows] = given.logpmf(y) if counts else given.logpdf(y)
    return scores


def _copula(case: Case, mean: Any, values: dict[str, Any]) -> Any:
    """What the correlation adds to the log-likelihood, from its dense matrix."""
    is_log = case.observation.written.startswith("Log")
    errors = (np.log(case.y / mean) if is_log else (case.y - mean) / 12) / values["s"]
    matrix = np.exp(
        -np.abs(np.subtract.outer(case.times, case.times)) / values["memory"][..., None]
    )
    variances, axes = np.linalg.eigh(matrix)
    whitened = np.einsum("...i,...ij->...j", errors, axes) ** 2 / variances
    return -0.5 * (whitened + np.log(variances) - errors**2).sum(axis=-1)


def _forward_algorithm(low: Any, high: Any) -> Any:
    scores = np.stack(np.broadcast_arrays(low, high), axis=-1)
    transitions = np.log(softmax([[2, 0], [0, 1]], axis=1))
    forward = np.log(softmax([1, 0])) + scores[..., 0, :]
    for row in range(1, ROWS):
        arriving = np.logaddexp.reduce(forward[..., None] + transitions, axis=-2)
        forward = arriving + scores[..., row, :]
    return np.logaddexp.reduce(forward, axis=-1)


def _likely_values(case: Case, name: str) -> np.ndarray:
    """Where the grid begins: around the truth, and where the likelihood may jump."""
    kind, truth = PARAMETERS[name]
    if kind == "time":
        return np.append(case.times, [0, TRUTH["tau"] + 1, TRUTH["later"] - 1])
    sizes = np.geomspace(1e-4, 1e4, 25)
    return truth * np.concatenate([sizes, -sizes, np.linspace(0, 2, 11)])
