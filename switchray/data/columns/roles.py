"""Which column is which."""

from dataclasses import dataclass

from switchray.data.cells.dates import is_time_of_day
from switchray.data.columns.times import uses_dates
from switchray.data.table import Table, bare_name, option
from switchray.spec.model import Model
from switchray.spec.table import TableSettings


@dataclass(frozen=True)
class Roles:
    """The table's own names for the columns that are read."""

    time: str
    time_of_day: str | None  # where it has a column of its own, beside the date
    dataset: str | None
    subject: str | None
    values: dict[str, str]  # by the model's name: observed columns and covariates

    @property
    def used(self) -> set[str | None]:
        return {self.time, self.time_of_day, self.dataset, self.subject, *self.values.values()}


def expected_names(model: Model, settings: TableSettings) -> list[str]:
    times = [settings.time] if settings.time else ["time", "t", "date"]
    labels = [settings.dataset or "dataset", settings.subject or "subject"]
    return [*times, *labels, *model.observed, *model.covariates]


def find_roles(table: Table, model: Model, settings: TableSettings) -> Roles:
    needed = dict.fromkeys(model.covariates, "a covariate of")
    needed |= dict.fromkeys(model.observed, "observed by")
    values: dict[str, str] = {}
    for name, use in needed.items():
        taken = {*needed, *values.values()} - {name}
        values[name] = table.require(name, f"which is {use} {model.source}", taken)
    named = {
        key: table.require(name, f"which {option(key)} names")
        for key in ("time", "dataset", "subject")
        if (name := getattr(settings, key)) is not None
    }
    if len(set(named.values())) < len(named):
        raise table.error("time, dataset and subject must be different columns")
    used = {*values.values(), *named.values()}
    time = named.get("time") or _find_time(table, model, used)
    time, time_of_day = _date_and_clock(table, time, used)
    dataset, subject = (named.get(key) or table.find(key, used) for key in ("dataset", "subject"))
    return Roles(time, time_of_day, dataset, subject, values)


def _find_time(table: Table, model: Model, taken: set[str]) -> str:
    names = ("date", "time", "t") if uses_dates(model) else ("time", "t", "date")
    found = [column for name in names if (column := table.find(name, taken))]
    if not found and "time" in taken:
        return "time"  # it doubles as a covariate
    if not found:
        others = ", ".join(f"`{name}`" for name in list(table.columns)[:20] if name not in taken)
        raise table.error(
            f"no column is called `time`, `t` or `date`; name the time column with "
            f"{option('time', 'NAME')}" + (f", from {others}" if others else "")
        )
    # Beside any other candidate, a capital T is more likely a temperature.
    return min(found, key=lambda column: column.startswith("T") and bare_name(column) == "t")


def _date_and_clock(table: Table, time: str, taken: set[str]) -> tuple[str, str | None]:
    """Loggers write the day and the time of day in two columns."""
    middle = len(table.lines) // 2
    if is_time_of_day(table.columns[time][middle]):
        day = table.find("date", {*taken, time})
        return (day, time) if day else (time, None)
    clock = table.find("time", {*taken, time})
    return time, clock if clock and is_time_of_day(table.columns[clock][middle]) else None
