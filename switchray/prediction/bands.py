"""Bands of draws, as they are stored."""

import numpy as np

# The median and the ends of the 50, 90 and 95% bands: the `quantile` dimension.
QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def bands(values: np.ndarray) -> np.ndarray:
    """QUANTILES along the first axis; NaN where more than a tenth of the values are."""
    ordered = np.sort(np.moveaxis(values, 0, -1), axis=-1)  # NaN last
    count = np.full((*ordered.shape[:-1], 1), len(values))
    if np.isnan(ordered[..., -1]).any():
        count = count - np.isnan(ordered).sum(axis=-1, keepdims=True)
    position = np.clip(count * np.array(QUANTILES) - 0.5, 0, np.maximum(count - 1, 0))
    low, high = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        result = np.where(count >= 0.9 * len(values), low + position % 1 * (high - low), np.nan)
    return np.moveaxis(result, -1, 0)
