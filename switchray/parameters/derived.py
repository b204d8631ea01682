"""The `derived` quantities: expressions of parameters, reported like them."""

from typing import Any

import numpy as np

from switchray.evaluation.scope import Backend
from switchray.parameters.layout import ParameterLayout
from switchray.spec.expressions import First, Name


def derived_values(layout: ParameterLayout, x: Any, backend: Backend = "numpy") -> dict[str, Any]:
    """[...] or [..., subject] for each, from x[..., unknown]."""
    scope, values = layout.scope(x, backend), {}
    by_subject = per_subject_names(layout)
    for name, expression in layout.model.derived.items():
        width = len(layout.dataset.series) if name in by_subject else 1
        value = scope.evaluate(expression) + np.zeros((*x.shape[:-1], width))
        scope = scope.with_values({name: value})
        values[name] = value if name in by_subject else value[..., 0]
    return values


def per_subject_names(layout: ParameterLayout) -> set[str]:
    """The estimated and derived quantities that have one value for each subject."""
    model, several = layout.model, len(layout.dataset.series) > 1
    names = {name for name in model.estimated if model.parameters[name].per_subject}
    for name, expression in model.derived.items():
        found = model.regimes[0].reach(expression)
        reads_data = several and any(isinstance(node, First) for node in found)
        if reads_data or any(isinstance(node, Name) and node.name in names for node in found):
            names.add(name)
    return names
