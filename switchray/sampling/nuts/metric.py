"""The metric of NUTS, as a factor L[unknown, direction] of the inverse mass matrix L L^T.

L maps a unit ball to the posterior's shape (Neal 2011, section 4.1). Its rows are zero for the
unknowns that NUTS leaves to Metropolis moves.
"""

import numpy as np

_PRIOR_DRAWS = 5  # the weight of the last metric in the next
_STAN_VARIANCE = 1e-3  # towards which Stan shrinks a diagonal metric


def from_particles(z: np.ndarray, weights: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """factor[unknown, direction], from the covariance of the `smooth` unknowns given the others."""
    scaled = _residuals((z - weights @ z) * np.sqrt(weights)[:, None], smooth)
    covariance = scaled.T @ scaled
    factor = np.zeros((len(smooth), smooth.sum()))
    factor[smooth] = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-24))
    return factor


def from_gradients(
    factor: np.ndarray, z: np.ndarray, gradients: np.ndarray, smooth: np.ndarray
) -> np.ndarray:
    """A better factor, from draws and their gradients along the last factor, [chain, draw, ...].

    It is the geometric mean of the draws' covariance and the inverse of the gradients'. That is
    exact for a Gaussian after few draws, and gradients see the width of one mode among several.
    """
    centred = (z - z.mean(axis=1, keepdims=True)).reshape(-1, len(smooth))
    white = np.linalg.solve(factor[smooth], _residuals(centred, smooth).T).T
    spread = np.linalg.cholesky(_second_moment(white))
    slopes = np.nan_to_num(gradients.reshape(white.shape), posinf=0.0, neginf=0.0)
    curvatures, axes = np.linalg.eigh(spread.T @ _second_moment(slopes) @ spread)
    # Below 1 only by chance, or where a wall and not a slope confines the draws.
    return factor @ spread @ axes * np.maximum(curvatures, 1.0) ** -0.25


def from_variances(z: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """factor[chain, unknown, direction]: each chain's own diagonal, regularised as Stan does."""
    count = z.shape[1]
    variances = (count * z.var(axis=1, ddof=1) + _STAN_VARIANCE * _PRIOR_DRAWS) / (
        count + _PRIOR_DRAWS
    )
    return np.sqrt(variances)[..., None] * np.eye(len(smooth))[:, smooth]


def _residuals(centred: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    held, moved = centred[:, ~smooth], centred[:, smooth]
    return moved - held @ np.linalg.lstsq(held, moved)[0]


def _second_moment(points: np.ndarray) -> np.ndarray:
    count, size = points.shape
    return (points.T @ points + _PRIOR_DRAWS * np.eye(size)) / (count + _PRIOR_DRAWS)
