"""Errors with the correlation rho^|Δt|: an Ornstein-Uhlenbeck process, read at the rows' times."""

import numpy as np


def autocorrelated_normals(
    times: np.ndarray, rho: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal errors [..., row] at times[..., row], for rho[...]; NaN for an invalid rho."""
    rho = np.where((rho >= 0) & (rho < 1), rho, np.nan)[..., None]
    carried = rho ** np.diff(times, prepend=-np.inf)
    errors = np.sqrt(1 - carried**2) * rng.standard_normal(carried.shape)
    for row in range(1, errors.shape[-1]):
        errors[..., row] += carried[..., row] * errors[..., row - 1]
    return errors
