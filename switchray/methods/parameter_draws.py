"""Draws of the parameters from any fit: its posterior's, or those that its covariance implies."""

from collections.abc import Mapping, Sequence

import numpy as np

from switchray.methods.result import Fit, Variable
from switchray.parameters.bounds import bounds
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.ordering import in_order
from switchray.prediction.new_subjects import points
from switchray.spec.labels import count_name, table_name

POOLED = "all_counts"  # the group of an open count's draws
DRAWS = 2000  # which put the ends of a 95% band within about 0.06 standard deviations
_SPARE = 16  # times as many are tried: enough for four estimates that lie on their bounds


def parameter_draws(
    fit: Fit, layout: ParameterLayout, count: int, rng: np.random.Generator
) -> np.ndarray:
    """x[draw, unknown]: evenly spaced posterior draws, or draws from a normal distribution.

    That one has a point estimate's covariance, and is cut off at the bounds and where changes would
    be out of order. An unknown without a standard error keeps its estimate.
    """
    if posterior := fit.groups.get("posterior"):
        values = {name: posterior[name].values for name in layout.indices}
        flat = {name: v.reshape(v.shape[0] * v.shape[1], -1) for name, v in values.items()}
        x = points(layout, flat, len(next(iter(flat.values()))))
        return x[np.arange(count) * len(x) // count]
    centre, covariance = normal_approximation(fit, layout)
    if not covariance.any():
        return np.tile(centre, (count, 1))
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    factor = sd[:, None] * axes * np.sqrt(variances.clip(0))
    lower, upper, _ = bounds(layout)
    kept = np.zeros((0, len(centre)))
    for _ in range(_SPARE):
        # In antithetic pairs, so that the median of a linear function is its estimate.
        moves = rng.standard_normal((-(-count // 2), len(centre))) @ factor.T
        x = centre + np.stack([moves, -moves], axis=1).reshape(-1, len(centre))
        ordered = in_order(layout, x) | ~in_order(layout, centre)
        kept = np.vstack([kept, x[ordered & ~((x < lower) | (x > upper))[:, sd > 0].any(axis=1)]])
        if len(kept) >= count:
            return kept[:count]
    moved_to_bounds = np.where(ordered[:, None] & (sd > 0), x.clip(lower, upper), centre)
    return np.vstack([kept, moved_to_bounds])[:count]


def normal_approximation(fit: Fit, layout: ParameterLayout) -> tuple[np.ndarray, np.ndarray]:
    """The estimates [unknown], and their covariance, which is 0 wherever the fit has none."""
    by_label = {each.label: each for each in fit.estimates}
    labels = [table_name(*unknown) for unknown in layout.unknowns]
    centre = np.array([by_label[name].estimate if name in by_label else np.nan for name in labels])
    if (stored := fit.groups.get("optimisation", {}).get("covariance")) is None:
        covariance = np.diag([by_label[name].sd ** 2 if name in by_label else 0 for name in labels])
    else:
        places = {name: index for index, name in enumerate(fit.coords["parameter"])}
        at = [places.get(name, -1) for name in labels]
        covariance = np.pad(stored.values, (0, 1))[np.ix_(at, at)]
    known = np.isfinite(np.diag(covariance))
    return centre, np.where(np.outer(known, known) & np.isfinite(covariance), covariance, 0.0)


def shares(probabilities: np.ndarray, count: int) -> np.ndarray:
    """How many of `count` draws each case gets, by systematic resampling."""
    edges = np.round(np.cumsum(probabilities) / np.sum(probabilities) * count)
    return np.diff(edges, prepend=0).astype(int)


def pooled(
    parts: Sequence[tuple[Mapping[str, int], ParameterLayout, np.ndarray]],
) -> dict[str, Variable]:
    """One set of draws from each case's counts, layout and x; NaN where a count lacks a name."""
    total, first, found = sum(len(x) for _, _, x in parts), 0, {}
    for counts, layout, x in parts:
        values = {count_name(name): np.full(len(x), n) for name, n in counts.items()}
        for name, own in (values | layout.values(x)).items():
            if name not in found:
                empty = np.full((total, *own.shape[1:]), np.nan)
                found[name] = Variable(("sample", "subject")[: own.ndim], empty)
            found[name].values[first : first + len(x)] = own
        first += len(x)
    return found
