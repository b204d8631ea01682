"""Convergence diagnostics of one quantity's draws [chain, draw].

R-hat and the effective sample size (ESS) are rank-normalised and split, as in Vehtari et al.
(2021). For resampled particles the ESS comes from their ancestry, after Chan and Lai (2013).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

MAX_RHAT = 1.01  # as Vehtari et al. advise
_REFUTED = 1e-4  # the p-value at which the differences between chains refute an ESS


class Convergence(NamedTuple):
    """The diagnostics of several quantities, each [quantity]."""

    ess: np.ndarray
    rhat: np.ndarray


def convergence(draws: np.ndarray, ancestors: np.ndarray | None = None) -> Convergence:
    """Of draws[chain, draw, quantity]: Markov chains, or particles with ancestors[chain, draw]."""
    quantities = np.moveaxis(draws, -1, 0)
    ess = [chain_ess(q) if ancestors is None else ancestry_ess(q, ancestors) for q in quantities]
    return Convergence(np.array(ess), np.array([rhat(each) for each in quantities]))


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Ranks as normal quantiles, so that heavy tails do no harm. Ties share a rank."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 0.375) / (values.size + 0.25))[index].reshape(values.shape)


def rhat(values: np.ndarray) -> float:
    """The larger of the split R-hats of location and of spread; NaN for a constant."""
    if values.shape[1] < 4 or not np.ptp(values) > 0:
        return math.nan
    folded = np.abs(values - np.median(values))
    return float(np.fmax(_split_rhat(normal_scores(values)), _split_rhat(normal_scores(folded))))


def chain_ess(values: np.ndarray) -> float:
    """The ESS from the autocorrelation of Markov chains."""
    from numpyro.diagnostics import effective_sample_size

    if values.shape[1] < 4 or not np.ptp(values) > 0:
        return math.nan
    ess = float(effective_sample_size(_halves(normal_scores(values))))
    most = values.size * math.log10(values.size)
    return min(ess, most) if ess > 0 else most


def ancestry_ess(values: np.ndarray, ancestors: np.ndarray) -> float:
    """The ESS of resampled particles: those with a common ancestor count as one cluster.

    Copies are not independent however they are shuffled. Chains that differ by more than that
    count allows refute it, and then the differences between them give the size.
    """
    if not np.ptp(values) > 0:
        return math.nan
    scores = normal_scores(values)
    scores -= scores.mean()
    sums = np.concatenate([np.bincount(*pair) for pair in zip(ancestors, scores, strict=True)])
    ess = values.size * min(1.0, float((scores**2).sum() / (sums**2).sum()))
    if (chains := len(values)) < 2:
        return ess
    between = chains * scores.var() / max(scores.mean(axis=1).var(ddof=1), 1e-300)
    plausible = between * chdtri(chains - 1, _REFUTED) / (chains - 1)
    return ess if ess <= plausible else float(between)


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _split_rhat(values: np.ndarray) -> float:
    halves = _halves(values)
    within, length = halves.var(axis=1, ddof=1).mean(), halves.shape[1]
    with np.errstate(all="ignore"):
        return float(np.sqrt((length - 1) / length + halves.mean(axis=1).var(ddof=1) / within))
