"""`switchray schema`."""

import json
from enum import StrEnum
from typing import Annotated

import typer


class Kind(StrEnum):
    """The files that have a schema."""

    model = "model"
    experiment = "experiment"


def schema(kind: Annotated[Kind, typer.Argument(help="The kind of file.")]) -> None:
    """Print a JSON Schema, for completion in your editor.

    \b
    Example:
      switchray schema model > model.schema.json
    Then begin model.yaml with:
      # yaml-language-server: $schema=model.schema.json
    """
    from switchray.experiments.planning.json_schema import experiment_schema, model_schema

    print(json.dumps(model_schema() if kind is Kind.model else experiment_schema(), indent=1))
