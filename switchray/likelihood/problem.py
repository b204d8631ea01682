"""A model bound to a dataset: NumPy in, NumPy out, on the parameters' natural scale."""

from __future__ import annotations

import copy
from collections import Counter
from functools import cached_property
from typing import Any

import jax
import numpy as np

from switchray.backend.kernels import Kernel
from switchray.data.dataset import Dataset
from switchray.distributions.densities import data_term
from switchray.dynamics import padding
from switchray.dynamics.grid import build_grids
from switchray.likelihood import independent
from switchray.likelihood.filtered.checks import check_filtered
from switchray.likelihood.kernels import (
    Inputs,
    Program,
    SeriesFunction,
    gradient_kernel,
    series_kernel,
    structure,
    value_kernel,
)
from switchray.parameters.layout import ParameterLayout
from switchray.solvers.runge_kutta import SolverKind
from switchray.spec.expressions import Distribution, Expression
from switchray.spec.model import Model

CPU_LANES = 256  # a block's working set stays in the cache
FEW_LANES = 16
MAX_FORWARD_NAMES = 12  # reverse mode is faster beyond this
MAX_REVERSE_STEPS = 20_000  # but it keeps every step in memory
_NO_UNKNOWN = "<none>"


class Problem:
    def __init__(
        self, model: Model, dataset: Dataset, solver: SolverKind = "lanes", substeps: int = 1
    ) -> None:
        check_filtered(model, dataset)
        self.model, self.dataset = model, dataset
        self.solver, self.substeps = solver, substeps
        self.layout = ParameterLayout(model, dataset)
        self.unknowns = self.layout.unknowns
        self.grids = build_grids(model, dataset, split_gaps=solver != "dynr")
        self.longest = max(each.length for each in self.grids.series)
        self.counts: Counter[str] = Counter()  # likelihood_calls, rejected_solves
        self._structure = structure(model)
        self._stacked: dict[int, Any] = {}

    def with_solver(self, solver: SolverKind, substeps: int = 1) -> Problem:
        other = copy.copy(self)
        other.solver, other.substeps = solver, substeps
        return other

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.layout.values(x)

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """[point] from x[point, unknown], with all constants; -inf where the solve fails."""
        kernel = value_kernel(self.program())
        # Loop overhead makes fewer lanes than this no quicker.
        narrowest = 4 * FEW_LANES if len(self.dataset.series) == 1 else FEW_LANES
        return self._total(self._call(kernel, x, self.inputs(), narrowest=narrowest))

    def value_and_gradient(
        self, x: np.ndarray, reverse: bool | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient [point, unknown]. The mode is chosen unless given."""
        reverse = self.prefers_reverse if reverse is None else reverse
        kernel = gradient_kernel(self.program(reverse))
        series, slopes = self._call(kernel, x, self.inputs(tight=reverse), widest=FEW_LANES * 4)
        with np.errstate(invalid="ignore"):
            gradient = {
                name: slopes[name] if isinstance(column, slice) else slopes[name].sum(axis=1)
                for name, column in self.layout.columns.items()
            }
        return self._total(series), self.layout.flatten(gradient).reshape(np.shape(x))

    def trajectories(self, x: np.ndarray) -> independent.Trace:
        """Arrays [point, subject, row] under the independent likelihood."""
        trace: independent.Trace = self.by_row(independent.trace, x)
        for column, scores in trace.log_likelihood.items():
            for subject, terms in enumerate(self._data_terms(column)):
                scores[:, subject, : len(terms)] += terms
        return trace

    def by_row(self, function: SeriesFunction, x: np.ndarray) -> Any:
        """A lane's arrays [stop, ...] as [point, subject, row, ...], padded with NaN."""
        kernel = series_kernel(self.program(), function)
        return jax.tree.map(self.at_rows, self._call(kernel, x, self.inputs(tight=True)))

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """[point, subject, stop, ...] as [point, subject, row, ...], padded with NaN."""
        row_points = self.grids.row_points
        rows = max(map(len, row_points))
        if all(len(points) == rows and points[-1] == rows - 1 for points in row_points):
            return values[:, :, :rows].astype(float, copy=False)
        result = np.full((*values.shape[:2], rows, *values.shape[3:]), np.nan)
        for subject, points in enumerate(row_points):
            result[:, subject, : len(points)] = values[:, subject, points]
        return result

    @property
    def effort(self) -> dict[str, float | str]:
        """Columns of `fits.csv`."""
        solver = f"lanes x{self.substeps}" if self.solver == "lanes" else self.solver
        return {**self.counts, **({"solver": solver} if self.needs_steps else {})}

    @property
    def prefers_reverse(self) -> bool:
        # Subjects are independent, so one forward direction serves a name for all of them.
        many = len(self.layout.columns) > MAX_FORWARD_NAMES
        return many and self.longest * self.substeps <= MAX_REVERSE_STEPS

    @cached_property
    def jumps(self) -> list[int]:
        """The unknowns in which the likelihood jumps at rows, where no gradient sees it."""
        direct: set[str] = set()
        for regime in self.model.regimes:
            written: list[Expression | Distribution] = [*regime.observations.values()]
            written += [*regime.transitions.values(), *regime.states.values(), regime.initial]
            direct |= regime.names(*(regime.expressions() if regime.updates else written))
        times = [
            time
            for name, schedule in self.model.switching.items()
            if name in direct
            for time in schedule.times
        ]
        names = self.model.regimes[0].names(*times)
        return [index for index, unknown in enumerate(self.unknowns) if unknown.name in names]

    @property
    def needs_steps(self) -> bool:
        """Whether there is an ODE to solve, and so an error to guard against."""
        return bool(self.model.states) and not self.model.is_discrete

    def program(self, reverse: bool = False) -> Program:
        return Program(self._structure, self.solver, self.substeps if reverse else None)

    def inputs(self, tight: bool = False) -> Inputs:
        """`tight` padding is for loops that run over all of it."""
        points = padding.bucket(self.longest, 32) if tight else padding.loose_bucket(self.longest)
        if points not in self._stacked:
            series = self.grids.series
            stacked = padding.stack(series, points, padding.bucket(len(series)))
            constants = self.layout.constants
            fixed = {
                name: np.float64(constants[name])
                for name in self.model.parameters
                if name in constants
            }
            self._stacked[points] = jax.device_put((stacked, fixed, np.int64(self.longest)))
        grids, fixed, longest = self._stacked[points]
        return Inputs(grids, fixed, longest, np.int64(self.substeps))

    @cached_property
    def data_constant(self) -> float:
        """The terms of the log-likelihood that kernels leave out."""
        terms = (each for column in self.model.observed for each in self._data_terms(column))
        return float(sum(np.nansum(each) for each in terms))

    def _data_terms(self, column: str) -> list[np.ndarray]:
        """For each series, at each row; NaN where nothing is scored."""
        entry = self.model.regimes[0].observations[column]
        family = entry.family if isinstance(entry, Distribution) else "Normal"
        return [
            data_term(family, series.points.observed[column][points])
            for series, points in zip(self.grids.series, self.grids.row_points, strict=True)
        ]

    def _total(self, series: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            total = series.sum(axis=1) + self.data_constant
        failed = ~np.isfinite(total)
        self.counts.update(likelihood_calls=len(total), rejected_solves=int(failed.sum()))
        return np.where(failed, -np.inf, total)

    def _call(
        self,
        kernel: Kernel,
        x: np.ndarray,
        inputs: Inputs,
        narrowest: int = FEW_LANES,
        widest: int = CPU_LANES,
    ) -> Any:
        """Run the points in blocks of a few fixed sizes; results are [point, subject, ...]."""
        x = np.asarray(x, float)
        subjects, padded = len(self.dataset.series), len(inputs.grids.start)
        columns = {
            name: np.minimum(np.arange(padded), subjects - 1) + column.start
            if isinstance(column, slice)
            else np.full(padded, column)
            for name, column in self.layout.columns.items()
        }
        blocks, first = [], 0
        while first < len(x):
            size = self._block_size(len(x) - first, padded, narrowest, widest)
            block = x.take(np.arange(first, first + size), axis=0, mode="clip")
            values = {name: block[:, index] for name, index in columns.items()}
            blocks.append(kernel(values or {_NO_UNKNOWN: np.zeros((size, padded))}, inputs))
            first += size
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(x), :subjects], *blocks)

    def _block_size(self, points: int, subjects: int, narrowest: int, widest: int) -> int:
        if jax.default_backend() != "cpu":
            return min(max(FEW_LANES, 4 ** (((points - 1).bit_length() + 1) // 2)), 4096)
        if self.solver in ("adaptive", "stiff") and self.needs_steps:
            return max(1, 8 // subjects)  # lanes wait for the slowest among them
        if len(self.model.states) > 6:
            widest = min(widest, CPU_LANES // 2)
        few, many = max(1, narrowest // subjects), max(1, widest // subjects)
        return few if points <= min(2 * few, many // 2) else many
