"""The `switchray` command: one line here for each command, and the exit statuses."""

import sys

import typer

from switchray.errors import InputError

app = typer.Typer(
    name="switchray",
    help="Fit dynamical models whose rates change at unknown times.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


@app.callback()
def _options() -> None:
    pass


# Commands, in the order of `--help`: app.command()(function)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
