"""JSON Schemas of model and experiment files, for completion and checking in an editor."""

from importlib import import_module
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from switchray import catalog
from switchray.methods.table import METHODS
from switchray.spec.experiment import Experiment
from switchray.spec.sections.document import ModelKeys

Schema = dict[str, Any]


class _Plain(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def model_schema() -> Schema:
    """The JSON Schema of a model file."""
    return {"$schema": _Plain.schema_dialect, **_of(ModelKeys), "title": "switchray model"}


def experiment_schema() -> Schema:
    """The JSON Schema of an experiment file, whose model may be written out."""
    schema, model = _of(Experiment), _of(ModelKeys)
    definitions = schema["$defs"] | model.pop("$defs") | {"Model": model}
    named = {"type": "string", "examples": catalog.names()}
    simulation = definitions["SimulationSettings"]["properties"]
    for keys in (schema["properties"], simulation):
        keys["model"]["anyOf"] = [named, {"$ref": "#/$defs/Model"}]
    simulation["times"]["anyOf"].append({"type": "string", "description": "START:STOP:STEP"})
    methods: list[Schema] = [{"enum": list(METHODS)}]
    for name, module in METHODS.items():
        options = _of(import_module(f"switchray.methods.{module}").Options)
        definitions |= options.pop("$defs", {})
        options["properties"] = {"name": {"const": name}, **options.get("properties", {})}
        methods.append(options | {"title": name})
    schema["properties"]["method"]["anyOf"] = methods
    schema["description"] = "Model + data + method + grid."
    del schema["required"]  # the grid or the command line may supply any key
    title = "switchray experiment"
    return {"$schema": _Plain.schema_dialect, **schema, "$defs": definitions, "title": title}


def _of(keys: type[BaseModel]) -> Schema:
    return keys.model_json_schema(schema_generator=_Plain)
