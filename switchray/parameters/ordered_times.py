"""Independent times given that they increase by set gaps: the probability of that, and draws.

Subtracting from each time the gaps before it leaves times s_1 <= ... <= s_K. With F_k the
distribution function of s_k, the forward recursion

    M_0 = 1,   M_k(s) = ∫ M_(k-1)(r) dF_k(r) over r <= s

gives the probability M_K(∞), by the trapezoid rule. Draws go backwards, without rejection: s_k has
the distribution function M_k(s) / M_k(s_(k+1)). This is forward filtering and backward sampling
(Frühwirth-Schnatter 1994) on a grid. Tables are [time, node], and draws are [draw, time].
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from switchray.distributions.base import DistributionFamily
from switchray.errors import FitError
from switchray.evaluation.scope import Scope
from switchray.parameters.priors import Prior
from switchray.spec.expressions import Name
from switchray.spec.model import Model

NO_ROOM = (
    "The priors leave almost no room for times in the order of their schedule, "
    "`min_gap` apart and within `min` and `max`; widen them, or allow fewer changes."
)

_NODES = 4096  # from the priors' quantiles, and as many again from draws on that first grid
_GRID_SCORE = 8.0  # the grid ends where a tail falls below rounding
_TRUSTED_SCORE = 6.0  # times that are typically farther out would reach that end


class OrderedTimes:
    """Some times of one schedule, whose priors depend on no other unknown."""

    def __init__(self, priors: list[Prior], offsets: list[float], constants: Scope) -> None:
        self.indices = np.column_stack([prior.indices for prior in priors])  # [subject, time]
        self._offsets = np.array(offsets)
        self._whole = [prior.given(constants) for prior in priors]
        self._bounded = [prior.within_bounds().given(constants) for prior in priors]
        scores = np.linspace(-_GRID_SCORE, _GRID_SCORE, _NODES // len(priors))
        quantiles = [family.quantile(scores, *given) for family, given in self._bounded]
        self._integrate(np.column_stack(quantiles) - self._offsets)
        # Tight gaps push the times into a corner of their priors, where that grid is coarse.
        pilot = self._shifted_draws(len(scores), np.random.default_rng(0))
        typical = np.median(self._scores(self._bounded, pilot), axis=0)
        if not (np.abs(typical) < _TRUSTED_SCORE).all():
            raise FitError(NO_ROOM)
        self._integrate(np.append(self._nodes, pilot))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """z[draw, subject, time]"""
        shifted = self._shifted_draws(count * len(self.indices), rng)
        return self._scores(self._whole, shifted).reshape(count, *self.indices.shape)

    def _integrate(self, nodes: np.ndarray) -> None:
        """Set the grid, the tables M_k scaled to end at 1, and the log mass of all subjects."""
        self._nodes = np.unique(nodes[np.isfinite(nodes)])
        self._tables, self.log_mass = [], 0.0
        table = np.ones(len(self._nodes))
        for (family, given), offset in zip(self._bounded, self._offsets, strict=True):
            cdf = np.exp(family.log_cdf(self._nodes + offset, *given))
            cells = np.diff(cdf).clip(0) * (table[1:] + table[:-1]) / 2
            if not cells.sum() > 0:
                raise FitError(NO_ROOM)
            table = np.append(0.0, cells.cumsum()) / cells.sum()
            self._tables.append(table)
            self.log_mass += len(self.indices) * math.log(cells.sum())

    def _shifted_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        latest, backwards = np.full(count, self._nodes[-1]), []
        for table in reversed(self._tables):
            share = rng.random(count) * np.interp(latest, self._nodes, table)
            latest = np.interp(share, table, self._nodes)
            backwards.append(latest)
        return np.column_stack(backwards[::-1])

    def _scores(
        self, distributions: list[tuple[DistributionFamily, list[Any]]], shifted: np.ndarray
    ) -> np.ndarray:
        both = zip(distributions, (shifted + self._offsets).T, strict=True)
        return np.column_stack([family.normal_score(t, *given) for (family, given), t in both])


def ordered_times(
    model: Model, priors: tuple[Prior, ...], constants: Scope
) -> Iterator[OrderedTimes]:
    """Disjoint groups of times that need the recursion; those of one prior and no gap do not."""
    free = {prior.name: prior for prior in priors}
    for schedule in model.switching.values():
        groups: dict[bool, list[tuple[Prior, float]]] = {}
        for position, time in enumerate(schedule.times):
            prior = free.pop(time.name, None) if isinstance(time, Name) else None
            if prior is not None and not prior.has_parents:
                group = groups.setdefault(model.parameters[prior.name].per_subject, [])
                group.append((prior, position * schedule.min_gap))
        for group in groups.values():
            kinds = {(prior.family, prior.arguments, prior.bounds, at) for prior, at in group}
            if len(kinds) > 1:
                yield OrderedTimes(
                    [prior for prior, _ in group], [at for _, at in group], constants
                )
