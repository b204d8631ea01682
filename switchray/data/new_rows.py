"""A table of rows to predict at. It is read like the fitted one, but may lack some columns."""

import numpy as np

from switchray.data.table import Table
from switchray.spec.model import Model
from switchray.spec.table import TableSettings


def settings_that_apply(table: Table, model: Model, fitted: TableSettings) -> TableSettings:
    """The fitted table's settings, less those about columns that this table does not have."""
    named = {key: getattr(fitted, key) for key in ("time", "dataset", "subject")}
    is_long = any(map(table.find, [*model.observed, "dataset", "subject"]))
    if fitted.wide and (is_long or len(table.columns) <= 1 + len(model.covariates)):
        fitted = fitted.model_copy(update={"wide": None, "columns": ()})
    absent = [key for key, name in named.items() if name and not table.find(name)]
    return fitted if fitted.wide else fitted.model_copy(update=dict.fromkeys(absent))


def with_observed_columns(table: Table, model: Model) -> Table:
    """The table with an empty column for each observed one that it lacks."""
    for name in model.observed:
        if not table.find(name, {*model.observed, *model.covariates} - {name}):
            table = table.with_cells(name, np.full(len(table.lines), np.nan))
    return table
