"""The times of one schedule are ordered, and at least `min_gap` apart."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from switchray.evaluation.scope import Backend
from switchray.parameters.layout import ParameterLayout
from switchray.spec.expressions import Name

_ROUNDING = 2.0**-51


def in_order(layout: ParameterLayout, x: Any, backend: Backend = "numpy") -> Any:
    """bool[...] from x[..., unknown]."""
    ordered = np.ones(x.shape[:-1], bool)
    for slack in slacks(layout, x, backend):
        ordered = (slack >= 0).all(axis=-1) & ordered
    return ordered


def slacks(layout: ParameterLayout, x: Any, backend: Backend = "numpy") -> list[Any]:
    """How far each time is beyond its earliest allowed value: [..., 1] or [..., subject]."""
    scope = layout.scope(x, backend)

    def slack(earlier: Any, later: Any, gap: float) -> Any:
        # Times that are written exactly the gap apart, as `t1` and `t1 + 7`, may round to less.
        rounding = _ROUNDING * (abs(earlier) + abs(later)) if gap else 0.0
        return later - earlier - gap + rounding

    return [
        slack(earlier, later, schedule.min_gap) + np.zeros((*x.shape[:-1], 1))
        for schedule in layout.model.switching.values()
        for earlier, later in pairwise(map(scope.evaluate, schedule.times))
    ]


def interchangeable_times(layout: ParameterLayout) -> list[list[int]]:
    """Disjoint groups of unknowns that share a prior and must increase, so can be sorted."""
    model = layout.model
    groups: list[list[int]] = []
    taken: set[str] = set()
    for schedule in model.switching.values():
        alike: dict[Any, list[str]] = {}
        for time in schedule.times:
            if isinstance(time, Name) and time.name in layout.indices.keys() - taken:
                parameter = model.parameters[time.name]
                alike.setdefault(replace(parameter, start=None), []).append(time.name)
                taken.add(time.name)
        for names in alike.values():
            by_subject = np.column_stack([layout.indices[name] for name in names])
            groups += by_subject.tolist() if len(names) > 1 else []
    return groups
