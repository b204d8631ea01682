"""Second derivatives from differences of the gradient, so that no second kernel is compiled."""

import numpy as np

from switchray.optimisation.bfgs import Function

STEP = 1e-3  # in conditional standard errors: small against bends, large against rounding
STEP_LEEWAY = 30.0
MOST_ROUNDS = 16
FLATTEST = 1e-8  # the least eigenvalue that a step is built from, on the correlation scale


def information(
    function: Function, point: np.ndarray, units: np.ndarray, central: bool = True
) -> np.ndarray:
    """Minus the Hessian. `units` is a first guess at each coordinate's standard error.

    Each step is adjusted to the curvature that it finds, so neither the scale nor the offset of
    a coordinate matters. Beside a place where the function is -inf, differences are one-sided.
    """
    size = len(point)
    rows = np.zeros((size, size))
    gradient = function(point[None])[1][0]
    finest = 16 * np.spacing(np.abs(point))
    steps = np.maximum(STEP * units, finest)
    pending = np.arange(size)
    too_short, too_long = np.zeros(size), np.full(size, np.inf)
    for _ in range(MOST_ROUNDS):
        found = _differences(function, point, gradient, pending, steps[pending], central)
        usable = np.isfinite(found).all(axis=1)
        rows[pending[usable]] = found[usable]
        with np.errstate(divide="ignore", invalid="ignore"):
            bend = np.abs(found[np.arange(len(pending)), pending])
            # Far from a maximum, a steep gradient must still change by more than its rounding.
            wanted = np.fmax(STEP / np.sqrt(bend), 1e-7 * np.abs(gradient[pending]) / bend)
        wanted = np.where(usable, np.minimum(wanted, STEP_LEEWAY * units[pending]), 0.0)
        wanted = np.maximum(wanted, np.maximum(steps[pending] * 1e-4, finest[pending]))
        unsettled = np.abs(np.log(wanted / steps[pending])) > np.log(STEP_LEEWAY)
        longer = wanted > steps[pending]
        too_short[pending[longer]] = steps[pending[longer]]
        too_long[pending[~longer]] = steps[pending[~longer]]
        # On a plateau beside a wall, the wanted step would swing between the two for ever.
        low, high = too_short[pending], too_long[pending]
        bracketed = (low > 0) & np.isfinite(high)
        steps[pending] = np.where(bracketed, np.sqrt(low * np.where(bracketed, high, 0.0)), wanted)
        pending = pending[unsettled]
        if not len(pending):
            break
    return (rows + rows.T) / 2


def _differences(
    function: Function,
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


def widths(matrix: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Each coordinate's standard error with the others held fixed, but no more than `widest`."""
    with np.errstate(divide="ignore"):
        return np.minimum(np.abs(np.diag(matrix)) ** -0.5, widest)


def step_factor(matrix: np.ndarray, widest: np.ndarray, fixed: int | None = None) -> np.ndarray:
    """L for `ascend`, from an information matrix that may be indefinite or singular."""
    scale = widths(matrix, widest)
    scaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1.0)
    free = np.arange(len(matrix)) != fixed
    eigenvalues, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
    factor = np.zeros_like(matrix)
    factor[np.ix_(free, free)] = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), FLATTEST))
    return scale[:, None] * factor
