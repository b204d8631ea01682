import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from switchray import catalog
from switchray.cli.main import app
from switchray.spec.text.yaml_file import parse_yaml, read_yaml

ROOT = Path(__file__).parents[2]
FILES = [*map(catalog.path, catalog.names()), *sorted(ROOT.glob("configs/**/*.yaml"))]


def committed(kind):
    return json.loads((ROOT / "schemas" / f"{kind}.json").read_text())


@pytest.mark.parametrize("kind", ["model", "experiment"])
def test_the_committed_schema_is_current(kind):
    printed = json.loads(CliRunner().invoke(app, ["schema", kind]).stdout)
    Draft202012Validator.check_schema(printed)
    assert printed == committed(kind), f"run: switchray schema {kind} > schemas/{kind}.json"


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_every_shipped_file_is_accepted(file):
    document = read_yaml(file)
    kind = "experiment" if "data" in document else "model"
    Draft202012Validator(committed(kind)).validate(document)


@pytest.mark.parametrize(
    ("kind", "text", "valid"),
    [
        ("model", "switching: {k: {changes: 2, values: a, times: b}}", True),
        ("model", "switching: {k: a}", False),
        ("model", "parameters: {k: {strat: 1}}", False),
        ("model", "state: {x: 1}", False),
        ("experiment", "method: {name: smc, draws: 100}", True),
        ("experiment", "method: {name: smc, drawz: 100}", False),
        ("experiment", "model: {likelihood: filtred}", False),
        ("experiment", "data: {simulate: {times: '0:50:1'}}", True),
    ],
)
def test_a_schema_tells_right_from_wrong(kind, text, valid):
    assert Draft202012Validator(committed(kind)).is_valid(parse_yaml(text, "f")) == valid
