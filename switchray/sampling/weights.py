"""Importance weights: their mean, their effective sample size, truncation and resampling.

Weights lie along the last axis, as [chain, particle].
"""

import numpy as np

_TRUNCATION_RANK = 12  # so many weights at the top are made equal


def log_mean(log_weights: np.ndarray) -> np.ndarray:
    """The log of the mean weight, without overflow."""
    top = np.nan_to_num(log_weights.max(axis=-1, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(log_weights - top).mean(axis=-1)) + top[..., 0]


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1; equal ones if none is positive."""
    log_weights = np.maximum(log_weights, -1e300)
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Kish's effective sample size, 1 / sum(w^2), of weights that sum to 1."""
    return 1 / np.einsum("...i,...i->...", weights, weights)


def truncated_weights(log_weights: np.ndarray) -> np.ndarray:
    """Weights truncated at the 12th largest (after Ionides 2008), which sum to their ESS.

    A few huge weights then cannot take over the fit of a proposal.
    """
    rank = max(log_weights.shape[-1] - _TRUNCATION_RANK, 0)
    cut = np.partition(log_weights, rank)[..., rank, None]
    weights = normalised(np.minimum(log_weights, cut))
    return weights * effective_size(weights)[..., None] * np.isfinite(log_weights)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices [chain, count] by systematic resampling (Kitagawa 1996). Copies are adjacent."""
    positions = (rng.random((len(weights), 1)) + np.arange(count)) / count
    edges = weights.cumsum(axis=-1)
    return np.stack(
        [
            np.searchsorted(edge, at * edge[-1], side="right")
            for edge, at in zip(edges, positions, strict=True)
        ]
    )


def picked(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Each chain's values[chain, particle, ...] at indices[chain, i]."""
    return values[np.arange(len(values))[:, None], indices]
