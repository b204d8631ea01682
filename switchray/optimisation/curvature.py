"""The observed information, minus the Hessian, by finite differences of the exact gradient.

The method is that of Nocedal and Wright 2006, Numerical Optimization, section 8.1, with each
step scaled to the curvature that it finds. Differences need no second compiled kernel.
Shapes: points and errors are [unknown], and matrices [unknown, unknown].
"""

from collections.abc import Sequence

import numpy as np

from switchray.optimisation.bfgs import ValueAndGradient

STEP = 1e-3  # in conditional standard errors: small against the cubic term, large against rounding
STEP_LEEWAY = 30.0  # a step within this factor of the wanted one is kept
MOST_SHRINKING = 1e-4  # of a step in one round, as when neither side has a value
LEAST_CHANGE = 1e-7  # of a gradient over a step, relative to its size: more than its rounding
MOST_ROUNDS = 16  # of adjusting the steps
FLATTEST = 1e-8  # the least eigenvalue that a step is built from, on the correlation scale


def information(
    function: ValueAndGradient,
    point: np.ndarray,
    errors: np.ndarray,
    central: bool = True,
    jumps: Sequence[int] = (),
) -> np.ndarray:
    """Minus the Hessian. `errors` is a first guess at each coordinate's standard error.

    Each step is adjusted to the curvature that it finds, so neither the scale nor the offset of
    a coordinate matters. Beside a place where the function is -inf, differences are one-sided.
    A step along one of the `jumps` may cross a jump, so its cross terms come from the other steps.
    """
    size = len(point)
    rows = np.zeros((size, size))
    gradient = function(point[None])[1][0]
    finest = 16 * np.spacing(np.abs(point))
    steps = np.maximum(STEP * errors, finest)
    pending = np.arange(size)
    too_short, too_long = np.zeros(size), np.full(size, np.inf)
    for _ in range(MOST_ROUNDS):
        found = _differences(function, point, gradient, pending, steps[pending], central)
        usable = np.isfinite(found).all(axis=1)
        rows[pending[usable]] = found[usable]
        with np.errstate(divide="ignore", invalid="ignore"):
            curvature = np.abs(found[np.arange(len(pending)), pending])
            above_rounding = LEAST_CHANGE * np.abs(gradient[pending]) / curvature
            wanted = np.fmax(STEP / np.sqrt(curvature), above_rounding)
        wanted = np.where(usable, np.minimum(wanted, STEP_LEEWAY * errors[pending]), 0.0)
        wanted = np.maximum(wanted, np.maximum(steps[pending] * MOST_SHRINKING, finest[pending]))
        unsettled = np.abs(np.log(wanted / steps[pending])) > np.log(STEP_LEEWAY)
        longer = wanted > steps[pending]
        too_short[pending[longer]] = steps[pending[longer]]
        too_long[pending[~longer]] = steps[pending[~longer]]
        # On a plateau beside a steep drop, the wanted step would swing between the two for ever.
        low, high = too_short[pending], too_long[pending]
        bracketed = (low > 0) & np.isfinite(high)
        steps[pending] = np.where(bracketed, np.sqrt(low * np.where(bracketed, high, 0.0)), wanted)
        pending = pending[unsettled]
        if not len(pending):
            break
    smooth = ~np.isin(np.arange(size), jumps)
    trusted = smooth[:, None] | np.eye(size, dtype=bool)
    rows = np.where(trusted, rows, 0.0)
    return (rows + rows.T) / np.maximum(1.0 * trusted + trusted.T, 1.0)


def _differences(
    function: ValueAndGradient,
    point: np.ndarray,
    gradient: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    central: bool,
) -> np.ndarray:
    """The fall of the gradient along each axis; NaN where neither side has a value."""

    def side(sign: float, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, gradients = point[axes], np.tile(gradient, (len(axes), 1))
        if wanted.any():
            moved = (point + sign * steps[:, None] * np.eye(len(point))[axes])[wanted]
            values, found = function(moved)
            usable = np.isfinite(values) & np.isfinite(found).all(axis=1)
            rows = np.flatnonzero(wanted)[usable]
            places[rows], gradients[rows] = moved[usable, axes[rows]], found[usable]
        return places, gradients

    right, right_gradients = side(1.0, np.ones(len(axes), bool))
    left, left_gradients = side(-1.0, central | (right == point[axes]))
    with np.errstate(invalid="ignore"):
        return (left_gradients - right_gradients) / (right - left)[:, None]


def conditional_errors(matrix: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Each coordinate's standard error with the others held fixed, but no more than `widest`."""
    with np.errstate(divide="ignore"):
        return np.minimum(np.abs(np.diag(matrix)) ** -0.5, widest)


def step_factor(matrix: np.ndarray, widest: np.ndarray, fixed: Sequence[int] = ()) -> np.ndarray:
    """The factor L for BFGS, from an information matrix that may be indefinite or singular."""
    scale = conditional_errors(matrix, widest)
    scaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1.0)
    free = ~np.isin(np.arange(len(matrix)), fixed)
    eigenvalues, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
    factor = np.zeros_like(matrix)
    factor[np.ix_(free, free)] = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), FLATTEST))
    return scale[:, None] * factor
