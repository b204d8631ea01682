"""The covariance of the estimates, and the directions in which there is none."""

from typing import NamedTuple

import numpy as np

from switchray.methods.point_estimation.multi_start import Summit
from switchray.methods.point_estimation.objective import Landscape
from switchray.methods.point_estimation.profile import Profile
from switchray.methods.reporting import Z_95
from switchray.optimisation.curvature import widths

DOUBTFUL = 1e-5  # eigenvalues below this, on the correlation scale, are checked by a probe
NEGATIVE = -1e-3  # ... and below this they are more than rounding
INVOLVED = 0.02  # the least loading on a flat direction that costs a parameter its error
LEVEL = 0.2  # a fall at two standard errors; it should be 2, and is 0.3 for one value's variance
ON_BOUND = 0.01  # conditional standard errors


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # zero along the flat directions
    flat: np.ndarray  # [direction, unknown], each of unit length in `scale`s
    scale: np.ndarray
    at_bound: np.ndarray  # -1, 0 or 1
    idle: np.ndarray  # the objective does not fall with these
    saddle: bool
    levels_off: np.ndarray  # on one side of these, it falls far less than their errors say

    @property
    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.flat, axis=0) > INVOLVED

    def errors(self, slopes: np.ndarray) -> np.ndarray:
        """Delta-method errors of the quantities with these slopes [quantity, unknown]."""
        variance = np.einsum("qi,ij,qj->q", slopes, self.covariance, slopes)
        scaled = slopes * self.scale
        along_flat = np.linalg.norm(scaled @ self.flat.T, axis=1)
        known = along_flat <= INVOLVED * np.linalg.norm(scaled, axis=1)
        return np.where(known, np.sqrt(np.maximum(variance, 0.0)), np.nan)


def uncertainty(landscape: Landscape, summit: Summit, profiles: dict[int, Profile]) -> Uncertainty:
    """The inverse Hessian, with the variance of each change taken from its profile."""
    x, matrix, bounds = summit.x, summit.information, landscape.bounds
    units = np.maximum(landscape.units(x), landscape.units(bounds.start))
    scale = widths(matrix, 1e6 * np.maximum(units, np.abs(x)))
    near = ON_BOUND * np.minimum(scale, units)
    at_bound = (bounds.upper - x <= near).astype(int) - (x - bounds.lower <= near)

    smooth = ~np.isin(np.arange(len(x)), landscape.times)
    idle = _idle(landscape, summit, scale, smooth & (scale > landscape.units(x)))
    free = smooth & ~idle
    covariance, flat, saddle = _inverse(landscape, summit, scale, free)
    if saddle and (free & (at_bound != 0)).any():  # a bound holds what the curvature does not
        free &= at_bound == 0
        covariance, flat, saddle = _inverse(landscape, summit, scale, free)
    flat = np.vstack([flat, np.eye(len(x))[smooth & ~free]])
    levels_off = _levels_off(landscape, summit, covariance, free & (at_bound == 0))
    covariance += _through_changes(landscape.times, matrix, covariance, profiles)
    return Uncertainty(covariance, flat, scale, at_bound, idle, saddle, levels_off)


def _idle(
    landscape: Landscape, summit: Summit, scale: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Those that can go far, on some side or on every side that is open, at no cost."""
    idle = np.zeros(len(scale), bool)
    if not suspects.any():
        return idle
    lower, upper = landscape.bounds[:2]
    reach = 3 * np.minimum(
        scale, 10 * np.maximum(landscape.units(landscape.bounds.start), abs(summit.x))
    )
    moves = np.diag(reach)[suspects]
    points = np.clip(summit.x + np.stack([-moves, moves]), lower, upper)
    drops = summit.value - landscape.value_and_gradient(points.reshape(-1, len(scale)))[0]
    drops = drops.reshape(2, -1)
    level = drops < 1e-3
    went_far = np.abs(points - summit.x).sum(axis=2) > 0.99 * reach[suspects]
    expected = (reach / scale)[suspects] ** 2 / 2
    # A parameter in large units falls little here, but as its curvature says, on both sides.
    quadratic = (np.abs(drops / expected - 1) < 0.5).all(axis=0)
    idle[suspects] = (level.all(axis=0) | (level & went_far).any(axis=0)) & ~quadratic
    return idle


def _levels_off(
    landscape: Landscape, summit: Summit, covariance: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Curvature at the top says nothing of a plateau beside it, so look at the intervals' ends."""
    level = asked & (np.diag(covariance) > 0)
    if level.any():
        moves = 2 * covariance[level] / np.sqrt(np.diag(covariance)[level, None])
        ends = np.vstack([summit.x - moves, summit.x + moves])
        drops = summit.value - landscape.value_and_gradient(ends)[0]
        level[level.copy()] = (drops.reshape(2, -1) < LEVEL).any(axis=0)
    return level


def _inverse(
    landscape: Landscape, summit: Summit, scale: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    scaled = (summit.information * np.outer(scale, scale))[np.ix_(free, free)]
    eigenvalues, vectors = np.linalg.eigh(scaled)
    directions = np.zeros((len(eigenvalues), len(free)))
    directions[:, free] = vectors.T
    sound = eigenvalues >= DOUBTFUL
    for i in np.flatnonzero(~sound & (eigenvalues > 0)):
        # Strongly correlated or truly flat? One standard error away, the fall should be 1/2.
        step = scale * directions[i] / np.sqrt(eigenvalues[i])
        drops = summit.value - landscape.value_and_gradient(summit.x + np.outer([-1, 1], step))[0]
        sound[i] = 0.25 < drops.mean() < 2.0
    roots = scale * directions[sound] / np.sqrt(eigenvalues[sound])[:, None]
    return roots.T @ roots, directions[~sound], bool((eigenvalues < NEGATIVE).any())


def _through_changes(
    times: np.ndarray, matrix: np.ndarray, conditional: np.ndarray, profiles: dict[int, Profile]
) -> np.ndarray:
    """What the uncertain times of change add, to themselves and to whatever moves with them."""
    errors = np.array([(profiles[j].upper - profiles[j].lower) / (2 * Z_95) for j in times])
    errors = np.nan_to_num(errors, posinf=1e100)
    response = np.eye(len(matrix))[:, times] - conditional @ matrix[:, times]
    own = response.T @ matrix @ response
    correlation = np.eye(len(times))
    if len(times) > 1 and np.linalg.eigvalsh(own)[0] > 1e-12 * np.abs(own).max():
        inverse = np.linalg.inv(own)
        correlation = inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    return response @ (correlation * np.outer(errors, errors)) @ response.T
