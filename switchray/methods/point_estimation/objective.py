"""The objective of one fit, and climbing it. Points come and go on the natural scale."""

import time
from math import inf
from typing import NamedTuple

import numpy as np

from switchray.likelihood.problem import Problem
from switchray.methods.point_estimation import change_times
from switchray.methods.point_estimation.bounds import Bounds
from switchray.methods.point_estimation.options import OptimiserOptions
from switchray.optimisation.bfgs import Region, Rules, ascend, projected
from switchray.optimisation.coordinates import Coordinates
from switchray.optimisation.curvature import information, step_factor
from switchray.parameters.ordering import in_order
from switchray.parameters.prior_transform import PriorTransform

FIRST_STEP = 1.0  # the longest, in working units
WIDEST = 100.0  # working units; a flatter direction is stepped along as if it were not
PRIOR_STEP = 1e-5  # for differences of the log prior, in working units
CLEAR_OF_ROWS = 1e-6  # the share of a gap that a change keeps between itself and a jump


class Points(NamedTuple):
    x: np.ndarray  # [n, unknown]
    values: np.ndarray

    def join(self, other: "Points") -> "Points":
        return Points(np.vstack([self.x, other.x]), np.append(self.values, other.values))

    def best(self, count: int = 1) -> "Points":
        order = np.argsort(-self.values, kind="stable")[:count]
        return Points(self.x[order], self.values[order])


class Landscape:
    """The log-likelihood, plus the log prior if one is given."""

    def __init__(
        self,
        problem: Problem,
        prior: PriorTransform | None,
        bounds: Bounds,
        spread: np.ndarray,
        options: OptimiserOptions,
    ) -> None:
        self.problem, self.prior, self.bounds, self.options = problem, prior, bounds, options
        self.times = change_times.time_columns(problem.layout)
        linear = np.isin(np.arange(len(spread)), self.times)
        self.coordinates = Coordinates.around(bounds.start, spread, *bounds[:2], linear)
        normals, self._limits = change_times.order_constraints(problem.layout, bounds.start, spread)
        self._normals = normals * spread  # times of change are linear, in units of `spread`
        self.evaluations = 0
        self.reached_limit = False
        self._deadline: float | None = None

    def values(self, x: np.ndarray) -> np.ndarray:
        values = self.problem.log_likelihood(x) + self.log_prior(x)
        return np.where(self._allowed(x) & np.isfinite(values), values, -inf)

    def value_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self.problem.value_and_gradient(x)
        self.evaluations += len(x)
        # The clock starts here, so that compilation is not charged to the search.
        self._deadline = self._deadline or time.monotonic() + (self.options.max_seconds or inf)
        if self.prior is not None:
            prior, slopes = self._log_prior_and_gradient(x)
            values, gradients = values + prior, gradients + slopes
        return np.where(self._allowed(x) & np.isfinite(values), values, -inf), gradients

    def units(self, x: np.ndarray) -> np.ndarray:
        """The size of a long step, for each unknown."""
        return np.abs(self.coordinates.slope(x)) * self.coordinates.reach(x)

    def information(self, x: np.ndarray, errors: np.ndarray, central: bool = True) -> np.ndarray:
        """Minus the Hessian, given a guess at the conditional standard errors."""
        matrix = information(self.value_and_gradient, x, errors, central)
        jumps, diagonal = self.problem.jumps, np.diag(matrix).copy()
        matrix[jumps, :] = matrix[:, jumps] = 0.0  # a difference may have crossed a jump
        np.fill_diagonal(matrix, diagonal)
        return matrix

    def factor(self, x: np.ndarray, matrix: np.ndarray, fixed: int | None = None) -> np.ndarray:
        """The shape of the first step of a climb from near `x`, from the information there."""
        slope = self.coordinates.slope(x)
        return step_factor(
            matrix * np.outer(slope, slope), WIDEST * self.coordinates.reach(x), fixed
        )

    def climb(self, x: np.ndarray, factors: np.ndarray, rules: Rules | None = None) -> Points:
        """All of `x` at once; by the user's stopping rules unless others are given."""

        def working(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.coordinates.natural(u)
            values, gradients = self.value_and_gradient(points)
            with np.errstate(all="ignore"):
                return values, gradients * self.coordinates.slope(points)

        starts, region = self.coordinates.working(x), self._region(x)
        u, values = ascend(working, starts, factors, region, rules or self._rules())
        return Points(self.coordinates.natural(u), values)

    def ordered(self, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The nearest points whose changes are in order, with column `fixed[i]` of each kept."""
        if not len(self._normals):
            return x
        region = Region(*self.coordinates.box, self._normals, self._limits, np.ones(x.shape[1]))
        free = np.arange(x.shape[1]) != fixed[:, None]
        moved = projected(self.coordinates.working(x), free, region)
        return np.where(free, self.coordinates.natural(moved), x)

    def crossings(self, x: np.ndarray, column: int) -> np.ndarray:
        """Where the objective has a kink or a jump along one unknown."""
        return change_times.row_crossings(self.problem.layout, x, column, self.units(x)[column])

    def gap(self, x: np.ndarray, column: int) -> tuple[float, float]:
        """The crossings on either side of `x`. A value holds from its time on: (before, after]."""
        crossings = np.concatenate([[-inf], self.crossings(x, column), [inf]])
        after = np.searchsorted(crossings, x[column])
        return crossings[after - 1], crossings[after]

    def exhausted(self) -> bool:
        late = time.monotonic() > (self._deadline or inf)
        self.reached_limit |= late or self.evaluations >= (self.options.max_evaluations or inf)
        return self.reached_limit

    def is_cut_short(self, value: float) -> bool:
        """Whether the user's limits or target end the search at this height."""
        target = self.options.target
        return self.reached_limit or (target is not None and value >= target)

    def _region(self, x: np.ndarray) -> Region:
        """A gradient cannot see a jump, so such a change stays between the rows it starts at."""
        normals, limits = [self._normals], [np.tile(self._limits, (len(x), 1))]
        for column in self.problem.jumps:
            gaps = np.array([self.gap(point, column) for point in x])
            clear = CLEAR_OF_ROWS * np.nan_to_num(np.diff(gaps), posinf=0.0)
            sides = np.array([-1.0, 1.0])
            normals.append(np.outer(sides, np.arange(x.shape[1]) == column))
            origin, unit = self.coordinates.origin[column], self.coordinates.unit[column]
            limits.append((sides * (gaps - origin) - clear) / unit)
        steps = FIRST_STEP * self.coordinates.reach(x)
        return Region(*self.coordinates.box, np.vstack(normals), np.hstack(limits), steps)

    def _rules(self) -> Rules:
        options = self.options

        def negligible(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            old, new = self.coordinates.natural(before), self.coordinates.natural(after)
            return (np.abs(new - old) <= options.parameter_tolerance * np.abs(old)).all(axis=1)

        return Rules(
            rise=options.absolute_tolerance,
            relative_rise=options.relative_tolerance,
            target=inf if options.target is None else options.target,
            negligible=negligible if options.parameter_tolerance else None,
            exhausted=self.exhausted,
        )

    def _allowed(self, x: np.ndarray) -> np.ndarray:
        inside = ((x >= self.bounds.lower) & (x <= self.bounds.upper)).all(axis=1)
        return inside & in_order(self.problem.layout, x)

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        if self.prior is None:
            return np.zeros(len(x))
        with np.errstate(all="ignore"):
            values = self.prior.log_prior(x)
        return np.where(np.isfinite(values), values, -inf)

    def _log_prior_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By differences, which need no kernel; one-sided at the edge of the support."""
        size = x.shape[1]
        steps = np.maximum(PRIOR_STEP * self.units(x), 4 * np.spacing(np.abs(x)))
        offsets = np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
        points = x[:, None] + steps[:, None] * offsets
        values = self.log_prior(points.reshape(-1, size)).reshape(len(x), -1)
        usable = np.isfinite(values[:, :-1])
        heights = np.where(usable, values[:, :-1], values[:, -1:]).reshape(-1, 2, size)
        places = np.where(usable, np.hstack([x + steps, x - steps]), np.tile(x, 2))
        with np.errstate(invalid="ignore"):
            slopes = (heights[:, 0] - heights[:, 1]) / (places[:, :size] - places[:, size:])
        return values[:, -1], np.nan_to_num(slopes)
