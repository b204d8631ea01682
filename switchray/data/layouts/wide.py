"""Wide tables, with a column for each series or for each time."""

from switchray.data.cells.labels import well_name
from switchray.data.columns.time_columns import TIME_NAMES
from switchray.data.layouts.stacking import share_of_numbers
from switchray.data.layouts.wide_series import stack_series
from switchray.data.layouts.wide_times import is_time, stack_times
from switchray.data.table import Table, bare_name, listed, option
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

_LEAST_TIMES = 3  # headings that are times, before a table looks wide


def stacked(table: Table, model: Model, settings: TableSettings) -> tuple[Table, TableSettings]:
    """The long table, and the settings with which to read it."""
    if len(model.observed) != 1:
        raise table.error(
            f"{option('wide')} gives the values of one column, but {model.source} observes "
            f"{listed(model.observed)}; give a long table, with a column for each"
        )
    if model.doses:
        raise table.error(f"{option('wide')} has no place for doses; use NONMEM's long layout")
    stack = stack_times if settings.wide == "times" else stack_series
    return stack(table, model, settings)


def wide_advice(table: Table, model: Model, settings: TableSettings) -> str:
    """What to add to a message about a missing column, where the table looks wide."""
    if len(model.observed) != 1 or model.doses:
        return ""
    read = {*TIME_NAMES, *map(bare_name, [settings.time or "", *model.covariates])}
    free = [name for name in table.columns if bare_name(name) not in read]
    numeric = [name for name in free if share_of_numbers(table, name, settings) >= 0.5]
    advice = ""
    if sum(is_time(name, settings) for name in free) >= _LEAST_TIMES:
        advice = f". If the headings are times, say so with {option('wide', 'times')}"
        if len(free) == len(table.columns):
            return advice
    if len(numeric) > 1 or any(map(well_name, numeric)):
        advice += (
            f". If each column is one series of it, {option('wide', 'datasets')} fits each alone, "
            "and `--wide subjects` fits them together"
        )
    return advice
