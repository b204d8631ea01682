"""The estimated parameters of a model on a dataset, as one flat vector."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from switchray.data.dataset import Dataset
from switchray.errors import InputError
from switchray.evaluation.scope import CALENDAR, Backend, Scope
from switchray.parameters.groups import bind_groups
from switchray.spec.calendar import as_array
from switchray.spec.expressions import First
from switchray.spec.model import Model


class Unknown(NamedTuple):
    """One element of the vector: a parameter, or one subject's value of it."""

    name: str
    subject: str | None = None


class ParameterLayout:
    """Where each estimated parameter sits in a vector `x`; the subjects of one are adjacent.

    `indices[name]` is an integer array: a scalar for a shared parameter, and [subject] otherwise.
    The same indices form two blocks, `shared[name]` and `per_subject[subject, name]`.
    """

    def __init__(self, model: Model, dataset: Dataset) -> None:
        model, dataset = bind_groups(model, dataset)
        self.model, self.dataset = model, dataset
        self.unknowns: list[Unknown] = []
        self.indices: dict[str, np.ndarray] = {}
        for name in model.estimated:
            first = len(self.unknowns)
            if model.parameters[name].per_subject:
                self.unknowns += [Unknown(name, subject) for subject in dataset.subjects]
                self.indices[name] = np.arange(first, len(self.unknowns))
            else:
                self.unknowns.append(Unknown(name))
                self.indices[name] = np.array(first)
        self.shared = np.array([each for each in self.indices.values() if not each.ndim], int)
        own = np.array([each for each in self.indices.values() if each.ndim], int)
        self.per_subject = own.reshape(len(own), len(dataset.series)).T
        self.constants = constant_values(model, dataset)

    def values(self, x: Any) -> dict[str, Any]:
        """Estimated parameters by name: [...] or [..., subject], from x[..., unknown]."""
        values = self._with_subject_axis(x)
        return {n: values[n] if at.ndim else values[n][..., 0] for n, at in self.indices.items()}

    def flatten(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `values`."""
        parts = [
            values[name] if indices.ndim else np.asarray(values[name])[..., None]
            for name, indices in self.indices.items()
        ]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def scope(self, x: Any, backend: Backend = "numpy") -> Scope:
        """All parameters, shaped so that expressions of them are [..., 1] or [..., subject]."""
        values = {**self.constants, **self._with_subject_axis(x)}
        return Scope(values, self.model.regimes[0].let, backend)

    def _with_subject_axis(self, x: Any) -> dict[str, Any]:
        # A slice is a view, where an index array would copy.
        return {name: x[..., at.flat[0] : at.flat[-1] + 1] for name, at in self.indices.items()}


def constant_values(model: Model, dataset: Dataset) -> dict[Any, Any]:
    """The fixed parameters, the calendar, and each subject's `first(column)`."""
    if dataset.origin is None and model.has_dates:
        raise InputError(
            f"{model.source} names dates, but the times of dataset `{dataset.label}` are "
            "numbers; set `start` to the date of time 0, or write numbers"
        )
    values: dict[Any, Any] = {CALENDAR: as_array(dataset.calendar)}
    for column in dataset.series[0].columns:
        columns = (series.columns[column] for series in dataset.series)
        values[First(column)] = np.array([np.append(y[y == y], np.nan)[0] for y in columns])
    for name, parameter in model.parameters.items():
        if parameter.value is not None:
            values[name] = float(Scope(values).evaluate(parameter.value))
    return values
