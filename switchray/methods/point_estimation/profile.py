"""Profile-likelihood intervals. Every parameter is walked both ways, all in one batch."""

from dataclasses import dataclass, field
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from switchray.methods.point_estimation.multi_start import Summit
from switchray.methods.point_estimation.objective import Landscape, Points
from switchray.optimisation.bfgs import Rules

SMOOTH_DROP = 1.920729  # half the 95% point of chi-squared with one degree of freedom
# Where the likelihood jumps, P(2 drop < x) = (1 - exp(-x / 2))^2 (Siegmund 1988; Hansen 2000).
JUMP_DROP = 3.676138
STRIDE = 0.55  # the rise in sqrt(2 drop) that a step aims for
CLOSE_ENOUGH = 0.003  # in sqrt(2 drop), or as a share of the first bracket
MOST_STEPS = 40
RULES = Rules(rise=1e-5, iterations=100)


class Profile(NamedTuple):
    lower: float
    upper: float
    open_ends: int  # sides on which a bound, or the end of the data, came before the threshold
    threshold: float
    values: np.ndarray  # sorted
    drops: np.ndarray


class _Point(NamedTuple):
    u: np.ndarray  # in working coordinates
    root: float  # sqrt(2 drop)


@dataclass
class _Walker:
    """Strides outwards until the threshold is passed, then closes in on it."""

    column: int
    goal: float
    limit: float
    step: float  # signed
    heading: np.ndarray  # how the others move with this one
    inner: _Point
    outer: _Point | None = None
    finest: float = 0.0
    visited: list[_Point] = field(default_factory=list)

    def ahead(self) -> np.ndarray:
        here = self.inner.u[self.column]
        if self.outer is None:
            distance = min(self.step, self.limit - here, key=abs)
        else:
            share = self._share(self.outer) if len(self.visited) % 3 else 0.5  # bisect at times
            distance = np.clip(share, 0.05, 0.95) * (self.outer.u[self.column] - here)
        return self.inner.u + distance * self.heading

    def arrive(self, point: _Point) -> None:
        self.visited.append(point)
        distance = point.u[self.column] - self.inner.u[self.column]
        if point.root >= self.goal:
            self.outer, self.finest = point, self.finest or CLOSE_ENOUGH * abs(distance)
        else:
            rise = max(point.root - self.inner.root, STRIDE / 3)
            self.step = self.step * max(STRIDE / rise, 0.3)
            self.heading = (point.u - self.inner.u) / distance if distance else self.heading
            self.inner = point

    @property
    def done(self) -> bool:
        here = self.inner.u[self.column]
        if self.outer is None:
            return bool((self.limit - here) * np.sign(self.step) <= 1e-9 * abs(self.step))
        miss = min(self.goal - self.inner.root, self.outer.root - self.goal)
        return bool(miss < CLOSE_ENOUGH or abs(self.outer.u[self.column] - here) < self.finest)

    @property
    def end(self) -> float:
        if self.outer is None:
            return self.limit
        here, there = self.inner.u[self.column], self.outer.u[self.column]
        at_a_jump = abs(there - here) < self.finest
        return float(there if at_a_jump else here + self._share(self.outer) * (there - here))

    def _share(self, outer: _Point) -> float:
        rise = outer.root - self.inner.root
        return (self.goal - self.inner.root) / rise if isfinite(rise) else 0.5


def profiles(
    landscape: Landscape, summit: Summit, columns: list[int]
) -> tuple[dict[int, Profile], Points]:
    """Each column's profile, and all points visited, of which one may be a better summit."""
    walkers = [_walker(landscape, summit, column, side) for column in columns for side in (-1, 1)]
    factors = {j: landscape.factor(summit.x, summit.information, j) for j in columns}
    visited = Points(summit.x[None], np.array([summit.value]))
    for _ in range(MOST_STEPS):
        if not (going := [walker for walker in walkers if not walker.done]):
            break
        shapes = np.array([factors[walker.column] for walker in going])
        found = landscape.climb(_next_starts(landscape, going), shapes, RULES)
        visited = visited.join(found)
        for walker, x, value in zip(going, *found, strict=True):
            walker.arrive(_point(landscape, summit, x, value))
    pairs = zip(columns, walkers[::2], walkers[1::2], strict=True)
    return {column: _profile(landscape, summit, pair) for column, *pair in pairs}, visited


def _walker(landscape: Landscape, summit: Summit, column: int, side: int) -> _Walker:
    """It sets out from the farthest point known to be inside, so that other modes are covered."""
    coordinates = landscape.coordinates
    drop = JUMP_DROP if column in landscape.problem.jumps else SMOOTH_DROP
    known = Points(summit.x[None], np.array([summit.value])).join(summit.tried)
    inside = np.flatnonzero(known.values > summit.value - drop)
    places = side * coordinates.working(known.x[inside])[:, column]
    factor = landscape.factor(summit.x, summit.information)
    along = factor @ factor[column]
    error = min(sqrt(along[column]), coordinates.reach(summit.x)[column])
    limit = coordinates.box[side > 0][column]
    if column in landscape.times and len(rows := landscape.crossings(summit.x, column)) > 1:
        ends = (rows[[0, -1]] - coordinates.origin[column]) / coordinates.unit[column]
        error = min(error, np.ptp(ends) / 20)
        if not isfinite(limit) and landscape.prior is None:  # nothing changes beyond the data
            limit = ends[int(side > 0)]
    farthest = inside[np.argmax(places)] if places.max() > places[0] + error else 0
    start = _point(landscape, summit, known.x[farthest], known.values[farthest])
    heading = along / along[column]
    return _Walker(
        column, sqrt(2 * drop), limit, side * STRIDE * error, heading, start, visited=[start]
    )


def _next_starts(landscape: Landscape, walkers: list[_Walker]) -> np.ndarray:
    """Along the ridge, or with the others left where they were, whichever is higher."""
    columns, index = np.array([walker.column for walker in walkers]), np.arange(len(walkers))
    ridge = np.array([walker.ahead() for walker in walkers])
    alone = np.array([walker.inner.u for walker in walkers])
    alone[index, columns] = ridge[index, columns]
    both = landscape.coordinates.natural(np.vstack([ridge, alone]))
    both = landscape.ordered(both, np.tile(columns, 2))
    higher = landscape.values(both).reshape(2, -1).argmax(axis=0)
    return both[higher * len(walkers) + index]


def _point(landscape: Landscape, summit: Summit, x: np.ndarray, value: float) -> _Point:
    return _Point(landscape.coordinates.working(x), sqrt(2 * max(summit.value - value, 0.0)))


def _profile(landscape: Landscape, summit: Summit, pair: list[_Walker]) -> Profile:
    column = pair[0].column

    def natural(places: list[float]) -> np.ndarray:
        u = np.array(places)[:, None] * np.ones(len(summit.x))
        with np.errstate(over="ignore"):
            x = landscape.coordinates.natural(u)[:, column]
        endless = np.isinf(u[:, column])
        return np.where(
            endless, np.copysign(inf, u[:, column] * landscape.coordinates.unit[column]), x
        )

    points = [_point(landscape, summit, summit.x, summit.value), *pair[0].visited, *pair[1].visited]
    points = [point for point in points if isfinite(point.root)]
    values, order = np.unique(natural([point.u[column] for point in points]), return_index=True)
    drops = np.array([point.root**2 / 2 for point in points])[order]
    lower, upper = np.sort([*natural([walker.end for walker in pair]), summit.x[column]])[[0, -1]]
    open_ends = sum(walker.outer is None for walker in pair)
    return Profile(lower, upper, open_ends, pair[0].goal ** 2 / 2, values, drops)
