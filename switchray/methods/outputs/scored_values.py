"""Which observed values a likelihood scores. Evidence and BIC compare only over the same ones.

A value that is present goes unscored in two ways:

- Its `increment` begins before the start, so the grid leaves it out.
- The filter knows it already and it has no measurement error, so its density is a point mass.
  That is so at the first row of a state that starts from `first(column)` or a number, at a
  repeated time, and for a column that the others determine, as under a conservation law.
"""

import numpy as np

from switchray.likelihood.filtered import one_step
from switchray.likelihood.filtered.linear import GAUSSIAN, measurement
from switchray.likelihood.problem import Problem
from switchray.methods.result import Scored
from switchray.spec.expressions import Number
from switchray.spec.model import Model

# The filter gives a value that it knows a log-density of 0, up to the rounding of its weights.
_NO_SCORE = 1e-12


def scored_values(problem: Problem, x: np.ndarray) -> Scored:
    """What the likelihood scores at the point x[unknown]."""
    grids, exact = problem.grids, _exact_columns(problem.model)
    scores = problem.by_row(one_step.trace, x[None]).log_likelihood if exact else {}
    masks = []
    for subject, (grid, rows) in enumerate(zip(grids.series, grids.row_points, strict=True)):
        scored = {name: ~np.isnan(y[rows]) for name, y in grid.points.observed.items()}
        for name in exact:
            scored[name] &= ~(np.abs(scores[name][0, subject, : len(rows)]) < _NO_SCORE)
        masks.append(scored)
    return Scored(masks, first=frozenset(grids.series[0].first))


def _exact_columns(model: Model) -> set[str]:
    """The columns that the filter may see without error: their sd is given, and may be 0."""
    exact = set()
    for regime in model.regimes if model.likelihood == "filtered" else ():
        for column in model.observed:
            if (entry := measurement(regime, column)).family in GAUSSIAN:
                sd = entry.arguments[1]
                is_positive = isinstance(sd, Number) and sd.value > 0
                if not is_positive and not regime.names(sd) & set(model.estimated):
                    exact.add(column)
    return exact
