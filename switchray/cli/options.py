"""The arguments and options that several commands share."""

from typing import Annotated, Any

from typer import Argument, Option

from switchray import catalog

METHOD_NAMES = "smc nuts map mle abc two-stage em em-poisson em-gaussian lla"


def complete_model(incomplete: str) -> list[str]:
    """Catalog names. Where none fits, the shell offers files."""
    return [name for name in catalog.names() if incomplete and name.startswith(incomplete)]


def complete_method(incomplete: str) -> list[str]:
    """The methods whose names begin so."""
    return [name for name in METHOD_NAMES.split() if name.startswith(incomplete)]


Model = Annotated[
    str, Argument(help="A model file, or a catalog name.", autocompletion=complete_model)
]
ModelOrExperiment = Annotated[
    str,
    Argument(
        metavar="EXPERIMENT|MODEL",
        help="An experiment file, a model file, or a catalog name.",
        autocompletion=complete_model,
    ),
]
Run = Annotated[str, Argument(help="The run's folder or URL.")]
RunOrJob = Annotated[str, Argument(metavar="RUN|JOB", help="A run's folder or URL, or a job's id.")]
Assignments = Annotated[
    list[str] | None,
    Argument(
        metavar="[KEY=VALUE]...",
        help="Change a key of the experiment, such as method.draws=1000.",
        show_default=False,
    ),
]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"One of {', '.join(METHOD_NAMES.split())}. By default smc where every estimated "
        "parameter has a prior, else mle.",
        autocompletion=complete_method,
    ),
]
Seed = Annotated[int | None, Option(min=0, help="The same seed gives the same numbers.")]
Workers = Annotated[int | None, Option(min=1, help="The most Ray actors to use.")]
Address = Annotated[
    str | None,
    Option(
        envvar="RAY_ADDRESS",
        metavar="ADDRESS",
        help="A running cluster: http://HEAD:8265 (its Jobs API) or, on its nodes, HEAD:6379.",
    ),
]
JobsAddress = Annotated[
    str | None,
    Option(
        "--address",
        envvar="RAY_ADDRESS",
        metavar="ADDRESS",
        help="The Jobs API of the job's cluster, http://HEAD:8265.",
    ),
]
Doses = Annotated[
    list[str] | None,
    Option(metavar="RECORD", help="A dose, in NONMEM's terms: time=0,amt=100,ii=12,addl=3."),
]
OnlyCell = Annotated[str | None, Option(help="Show only this cell.")]
OnlyDataset = Annotated[str | None, Option(help="Show only this dataset.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Start the run afresh.")]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Try the run's failed fits again.")]
Strict = Annotated[bool, Option("--strict", help="Count unreliable fits as failed.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]

# How a table is read. Each is a key of an experiment's `data`.
Time = Annotated[str | None, Option(metavar="COLUMN", help="The column of times or dates.")]
Dataset = Annotated[
    str | None, Option(metavar="COLUMN", help="The column whose values are fitted separately.")
]
Subject = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of series that are fitted together.")
]
Replicates = Annotated[
    bool, Option("--replicates", help="Rows at the same time belong to one series.")
]
Window = Annotated[
    tuple[str, str] | None, Option(metavar="FROM TO", help="The first and last time to keep.")
]
TimeResolution = Annotated[
    str | None, Option(metavar="UNIT", help="Round dates down to the day, hour or minute.")
]
DateFormat = Annotated[
    str | None,
    Option(metavar="FORMAT", help="dmy, mdy, ymd, week, numbers, excel, unix, or such as %d%m%Y."),
]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,")]
Missing = Annotated[
    list[str] | None, Option(metavar="CODE", help="A code for a missing value, such as -999.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The text encoding, such as cp1250.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
TimeUnit = Annotated[
    str | None,
    Option(metavar="UNIT", help="The model's unit for dates and durations, from second to year."),
]
Wide = Annotated[
    str | None,
    Option(metavar="KIND", help="What a wide table's columns are: datasets, subjects or times."),
]
Columns = Annotated[
    list[str] | None,
    Option(metavar="PATTERN", help="The columns that --wide takes, such as '[A-H]*'."),
]
Layout = Annotated[
    str | None,
    Option(metavar="FILE", help="A table that says more of each series, such as a well's strain."),
]


def table_settings(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's parameters that say how to read a table, and that were given."""
    from switchray.spec.table import TableSettings

    given = {name: parameters.get(name) for name in TableSettings.model_fields}
    return {name: value for name, value in given.items() if value not in (None, False, (), [])}
