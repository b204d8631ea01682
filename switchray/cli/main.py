"""The `switchray` command: one line here for each command, and the exit statuses."""

from typing import Annotated

import typer

from switchray import __version__
from switchray.cli.commands import (
    cancel,
    check,
    equations,
    fit,
    import_,
    init,
    logs,
    predict,
    report,
    sbc,
    schema,
    simulate,
    status,
    submit,
    summary,
    sync,
    ui,
)
from switchray.cli.process import command_process

app = typer.Typer(
    name="switchray",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"switchray {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Fit dynamical models whose rates change at unknown times.

    \b
    Examples:
      switchray fit model.yaml cases.csv
      switchray init lotka_volterra study/ && switchray submit study/experiment.yaml

    Exit status: 0 done, 1 some fits failed, 2 bad input, 130 interrupted.
    """


# In the order of `--help`.
app.command()(init.init)
app.command("import")(import_.import_)
app.command()(check.check)
app.command()(simulate.simulate)
app.command()(fit.fit)
app.command()(submit.submit)
app.command()(sbc.sbc)
app.command()(status.status)
app.command()(logs.logs)
app.command()(cancel.cancel)
app.command()(summary.summary)
app.command()(report.report)
app.command()(predict.predict)
app.command()(equations.equations)
app.command()(ui.ui)
app.command()(sync.sync)
app.command()(schema.schema)


def main() -> None:
    """The entry point of the `switchray` command."""
    with command_process():
        app(prog_name="switchray")
