"""Quasi-Newton ascent of many starts at once, under linear constraints.

This is sequential quadratic programming with damped BFGS (Nocedal & Wright 2006, chapter 18).
SciPy's version owns the loop and asks for one point at a time; here every iteration is a single
batched call, which is what makes a compiled likelihood cheap.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

# points [n, d] -> values [n], gradients [n, d]
Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

SUFFICIENT_RISE = 1e-4  # Armijo's constant
FLATTENING = 0.5  # the most that one step may lower the curvature in all directions
LEAST_CURVATURE = 0.2  # Powell's damping
MILD_OVERSHOOT = 10.0  # promised rises; a rejected step that falls less is informative


class Region(NamedTuple):
    """Where each start may go: a box, and `normals @ point <= limits`."""

    lower: np.ndarray  # [d]
    upper: np.ndarray  # [d]
    normals: np.ndarray  # [m, d]
    limits: np.ndarray  # [m], or [n, m] to give each start its own
    longest_step: np.ndarray  # [d] or [n, d]; it grows by the distance that a start has come


class Rules(NamedTuple):
    """When a start stops."""

    rise: float = 1e-8  # the next step promises less than this
    relative_rise: float = 0.0  # ... or less than this share of the value
    target: float = inf
    iterations: int = 300
    # (from [n, d], to [n, d]) -> [n]: whether the move is too small to matter
    negligible: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    exhausted: Callable[[], bool] = lambda: False


def ascend(
    function: Function, starts: np.ndarray, factors: np.ndarray, region: Region, rules: Rules
) -> tuple[np.ndarray, np.ndarray]:
    """Where each start ends, and its value there (-inf for a start that has none).

    `factors` ([d, d] or [n, d, d]) is a guess at L with L L' = -inverse Hessian. A coordinate
    whose row of L is zero stays fixed.
    """
    count, size = starts.shape
    points = starts.copy()
    factors = np.broadcast_to(factors, (count, size, size)).copy()
    normals, limits = _all_constraints(region, count)
    values, gradients = _finite(*function(points))
    shares = np.ones(count)  # of the full step; shrinks while steps are rejected
    active = np.flatnonzero(np.isfinite(values))

    for _ in range(rules.iterations):
        slopes = np.einsum("nij,ni->nj", factors[active], gradients[active])
        slack = np.maximum(limits[active] - points[active] @ normals.T, 0.0)
        whitened = _constrained_steps(slopes, normals @ factors[active], slack)
        steps = np.einsum("nij,nj->ni", factors[active], whitened)
        longest = (region.longest_step + np.abs(points - starts))[active]
        room = 1 / np.maximum(np.abs(steps / longest).max(axis=1), 1.0)
        share = np.minimum(shares[active], room)
        promised = share * np.sum(slopes * whitened, axis=1)
        trials = np.clip(points[active] + share[:, None] * steps, region.lower, region.upper)

        going = _worth_trying(rules, points[active], trials, values[active], promised)
        if not going.any() or rules.exhausted():
            break
        active, trials, share, promised = (
            active[going],
            trials[going],
            share[going],
            promised[going],
        )
        moved = share[:, None] * whitened[going]

        new_values, new_gradients = _finite(*function(trials))
        rises = new_values - values[active]
        accepted = rises >= SUFFICIENT_RISE * promised
        bends = np.einsum("nij,ni->nj", factors[active], gradients[active] - new_gradients)
        # Learning from a step that overshot a kink lets the next one run along it.
        overshot = (rises > -MILD_OVERSHOOT * promised) & (np.sum(moved * (bends - moved), 1) > 0)
        learn = accepted | overshot
        factors[active[learn]] = _updated(factors[active[learn]], moved[learn], bends[learn])

        shares[active] = share * np.where(accepted, 4.0, np.where(overshot, 0.7, 0.2))
        better = active[accepted]
        points[better], values[better] = trials[accepted], new_values[accepted]
        gradients[better] = new_gradients[accepted]
    return points, values


def projected(points: np.ndarray, free: np.ndarray, region: Region) -> np.ndarray:
    """The nearest points of the region that differ only where `free`, if there are any."""
    normals, limits = _all_constraints(region, len(points))
    slack = limits - points @ normals.T
    moves = _constrained_steps(np.zeros_like(points), normals * free[:, None], slack)
    return points + moves


def _finite(values: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A NaN or an overflow becomes -inf, which is rejected like any other fall."""
    usable = np.isfinite(values) & (np.abs(gradients) < 1e100).all(axis=1)
    return np.where(usable, values, -inf), np.where(usable[:, None], gradients, 0.0)


def _all_constraints(region: Region, count: int) -> tuple[np.ndarray, np.ndarray]:
    axes = np.eye(len(region.lower))
    normals = np.vstack([-axes, axes, region.normals])
    parts = (-region.lower, region.upper, region.limits)
    limits = np.hstack([np.broadcast_to(part, (count, part.shape[-1])) for part in parts])
    binding = np.isfinite(limits).any(axis=0)
    return normals[binding], limits[:, binding]


def _constrained_steps(slopes: np.ndarray, normals: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """For each start, the step nearest to `slopes` with `normals @ step <= slack`."""
    steps = slopes.copy()
    excess = np.einsum("nmd,nd->nm", normals, slopes) - slack
    for i in np.flatnonzero((excess > 0).any(axis=1)):
        steps[i] += _shortest_correction(normals[i], excess[i])
    return steps


def _shortest_correction(normals: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The shortest w with `normals @ w <= -excess` (Lawson & Hanson 1974, chapter 23)."""
    lengths = np.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & np.isfinite(excess)
    distances = excess[usable] / lengths[usable]
    if (unit := distances.max(initial=0.0)) == 0:
        return np.zeros(normals.shape[1])
    system = np.vstack([-normals[usable].T / lengths[usable], np.maximum(distances / unit, -1e6)])
    goal = np.eye(len(system))[-1]
    residual = system @ nnls(system, goal, maxiter=20 * system.shape[1] + 20)[0] - goal
    return -unit * residual[:-1] / min(residual[-1], -1e-14)


def _worth_trying(
    rules: Rules, points: np.ndarray, trials: np.ndarray, values: np.ndarray, promised: np.ndarray
) -> np.ndarray:
    rounding = 4 * np.finfo(float).eps
    least = np.maximum(rules.rise, max(rules.relative_rise, rounding) * np.abs(values))
    going = (promised > least) & (values < rules.target)
    return going if rules.negligible is None else going & ~rules.negligible(points, trials)


def _updated(factors: np.ndarray, moved: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """BFGS in product form, which keeps L L' positive whatever the rounding.

    `moved` is the step and `bends` the fall in the gradient, both whitened by L.
    """
    length = np.sum(moved * moved, axis=1, keepdims=True)
    curvature = np.sum(moved * bends, axis=1, keepdims=True) / length
    # BFGS is slow to unlearn too much curvature, so all of L widens with it (Al-Baali 1998).
    widening = np.where(curvature > 0, np.clip(curvature, FLATTENING, 1.0), 1.0) ** -0.5
    factors, moved, bends = factors * widening[:, :, None], moved / widening, bends * widening
    length, curvature = length / widening**2, curvature * widening**2
    weight = (1 - LEAST_CURVATURE) / (1 - np.minimum(curvature, LEAST_CURVATURE))
    bends = weight * bends + (1 - weight) * moved
    curvature = np.maximum(curvature, LEAST_CURVATURE)
    change = (bends / curvature - moved / np.sqrt(curvature)) / length
    return factors - (factors @ moved[:, :, None]) * change[:, None, :]
