"""The labels of simulated rows, and the true values of the parameters that go by them."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from switchray.data.dataset import WEEKDAY, Dataset, Series
from switchray.errors import InputError
from switchray.parameters.groups import bind_groups
from switchray.spec.labels import table_name
from switchray.spec.model import Model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.entries import KEY


def labels_of(settings: SimulationSettings, subject: int, rows: int) -> dict[str, np.ndarray]:
    """Each label column of the subject at this position. The lists are repeated as needed."""
    own = {name: [each[subject % len(each)]] for name, each in settings.subject_labels.items()}
    listed = own | settings.row_labels
    return {name: np.resize(np.array(each, object), rows) for name, each in listed.items()}


def with_simulated_groups(
    model: Model, settings: SimulationSettings, times: np.ndarray, origin: datetime | None
) -> Model:
    """The model with a parameter for each label that the simulated rows will have."""
    given = {*settings.subject_labels, *settings.row_labels}
    for column in given & {*model.observed, *model.covariates}:
        raise InputError(f"{KEY}: `{column}` holds numbers; take another name for its labels")
    for column in set(model.group_columns) - given:
        if column != WEEKDAY or origin is None or settings.every:
            raise InputError(
                f"{KEY}: the model has a parameter `per: {column}`, so a simulation must be told "
                f"the labels; write `subject_labels: {{{column}: [a, b]}}` to give them to the "
                "subjects in turn, or `row_labels` to the rows"
                + ", or use dates"
                * (column == WEEKDAY)
            )
    if not model.group_columns:
        return model
    columns = {name: np.zeros(len(times)) for name in model.observed}
    series = tuple(
        Series(times, columns, name, labels=labels_of(settings, position, len(times)))
        for position, name in enumerate(settings.subject_names)
    )
    return bind_groups(model, Dataset("", series, origin, time_unit=settings.time_unit))[0]


def truth_by_label(model: Model, truth: Mapping[str, float | str]) -> dict[str, float | str]:
    """The truth of `effect` holds for each `effect[label]` that has none of its own."""
    members = {
        table_name(name, label): truth[name]
        for name, group in model.groups.items()
        if name in truth
        for label in group.labels
    }
    return members | {name: entry for name, entry in truth.items() if name not in model.groups}
