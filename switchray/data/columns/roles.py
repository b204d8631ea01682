"""Which column is which."""

from collections.abc import Collection
from dataclasses import dataclass

from switchray.data.columns.time_columns import TIME_NAMES, TimeColumns, find_time
from switchray.data.dataset import WEEKDAY
from switchray.data.table import Table, option
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

# What NONMEM's columns are called, in any letter case. They count in a model with `doses`.
EVENT_COLUMNS = ("amt", "evid", "cmt", "rate", "ii", "addl", "ss", "mdv", "cens", "limit")


@dataclass(frozen=True)
class Roles:
    """The table's own names for the columns that are read."""

    time: TimeColumns
    dataset: str | None
    subject: str | None
    values: dict[str, str]  # by the model's name: observed columns and covariates
    groups: dict[str, str]  # by the model's name: the labels that parameters are `per`
    events: dict[str, str]  # by the names in EVENT_COLUMNS

    @property
    def used(self) -> set[str]:
        """Every column that has a role."""
        named = (*self.values.values(), *self.groups.values(), *self.events.values())
        return {*self.time.all, *filter(None, (self.dataset, self.subject)), *named}

    @property
    def numeric(self) -> list[str]:
        """The columns, but for the time, in which a row of data has some number."""
        named = (*self.values.values(), *self.events.values())
        return [name for name in named if name != self.time.main]


def expected_names(model: Model, settings: TableSettings) -> list[str]:
    """The headings by which a header is recognised."""
    times = [settings.time] if settings.time else TIME_NAMES
    labels = [settings.dataset or "dataset", settings.subject or "subject", *model.group_columns]
    values = [] if settings.wide else [*model.observed, "variable", "value"]
    nonmem = ["id", "dv", *EVENT_COLUMNS] if model.doses else []
    return [*times, *labels, *values, *model.covariates, *nonmem]


def find_roles(table: Table, model: Model, settings: TableSettings) -> Roles:
    """The columns of a long table. One that is needed and is not there is refused."""
    needed = dict.fromkeys(model.covariates, "a covariate of")
    needed |= dict.fromkeys(model.observed, "observed by")
    values: dict[str, str] = {}
    for name, use in needed.items():
        taken = {*needed, *values.values()} - {name}
        values[name] = table.require(name, f"which is {use} {model.source}", taken)
    named_time = settings.time and table.find(settings.time)
    dataset, subject = series_columns(table, model, settings, {*values.values(), named_time})
    series = [name for name in (dataset, subject) if name]
    time = find_time(table, model, settings, list(values.values()), series)
    purpose = f"whose labels {model.source} gives a parameter each (`per`)"
    groups = {
        name: table.require(name, f"{purpose}, here or in a {option('layout', 'FILE')}")
        for name in model.group_columns
        if name != WEEKDAY or table.find(name)
    }
    events = _event_columns(table, model, [values[name] for name in model.observed])
    return Roles(time, dataset, subject, values, groups, events)


def series_columns(
    table: Table, model: Model, settings: TableSettings, taken: Collection[str | None]
) -> tuple[str | None, str | None]:
    """The dataset's column and the subject's, where there are any."""
    named = {
        key: table.require(name, f"which {option(key)} names")
        for key in ("dataset", "subject")
        if (name := getattr(settings, key)) is not None
    }
    if len(set(named.values())) < len(named):
        raise table.error("time, dataset and subject must be different columns")
    used = {*taken, *named.values()}
    subject = named.get("subject") or (table.find("id", used) if model.doses else None)
    dataset = named.get("dataset") or table.find("dataset", used)
    return dataset, subject or table.find("subject", used)


def _event_columns(table: Table, model: Model, observed: Collection[str]) -> dict[str, str]:
    if not model.doses:
        return {}
    table.require("AMT", f"which gives the amounts of the `doses` of {model.source}", observed)
    return {name: column for name in EVENT_COLUMNS if (column := table.find(name, observed))}
