"""R-hat and effective sample sizes of draws [chain, draw], after Vehtari et al. (2021)."""

import math

import numpy as np
from scipy.special import chdtri, ndtri

MAX_RHAT = 1.01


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
    """From the autocorrelation of Markov chains."""
    from numpyro.diagnostics import effective_sample_size

    if values.shape[1] < 4 or not np.ptp(values) > 0:
        return math.nan
    ess = float(effective_sample_size(_halves(normal_scores(values))))
    most = values.size * math.log10(values.size)
    return min(ess, most) if ess > 0 else most


def family_ess(values: np.ndarray, families: np.ndarray) -> float:
    """For resampled particles: those with a common ancestor count as one cluster.

    Copies are not independent however they are shuffled. Chains that differ by more than that
    count allows refute it, and then the differences between them give the size.
    """
    if not np.ptp(values) > 0:
        return math.nan
    scores = normal_scores(values)
    scores -= scores.mean()
    sums = np.concatenate([np.bincount(*pair) for pair in zip(families, scores, strict=True)])
    ess = values.size * min(1.0, float((scores**2).sum() / (sums**2).sum()))
    if (chains := len(values)) < 2:
        return ess
    between = chains * scores.var() / max(scores.mean(axis=1).var(ddof=1), 1e-300)
    plausible = between * chdtri(chains - 1, 1e-4) / (chains - 1)
    return ess if ess <= plausible else float(between)


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _split_rhat(values: np.ndarray) -> float:
    halves = _halves(values)
    within, length = halves.var(axis=1, ddof=1).mean(), halves.shape[1]
    with np.errstate(all="ignore"):
        return float(np.sqrt((length - 1) / length + halves.mean(axis=1).var(ddof=1) / within))
