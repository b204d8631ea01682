import math
import re

import pytest

from switchray import catalog
from switchray.errors import InputError
from switchray.spec.load import load_model
from switchray.spec.text.yaml_file import parse_yaml, read_yaml

GREEK = "# Größe\nparameters:\n  β: 1e-3\n  on: Normal(0, 1)\n"


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        *[(word, word) for word in ("on", "Y", "N", "no", "007", "0:50:0.1", "2020-03-01", "0x1")],
        *[("1e-3", 0.001), ("1E6", 1e6), (".5", 0.5), ("-2", -2), ("1_000", 1000), ("'1'", "1")],
        *[("true", True), ("False", False), ("null", None), ("", None), ("-.inf", -math.inf)],
        *[("[0,1,2]", [0, 1, 2]), ("{a: 1,b: 2}", {"a": 1, "b": 2}), ("[exp(1)]", ["exp(1)"])],
    ],
)
def test_scalars_mean_what_they_say(typed, value):
    read = parse_yaml(f"key: {typed}", "f")["key"]
    assert read == value and type(read) is type(value)


def test_keys_stay_as_typed():
    assert list(parse_yaml("on: 1\nnull: 1\n007: 1\n1.0: 1", "f")) == ["on", "null", "007", "1.0"]


def test_aliases_and_merges():
    text = "a: &rate {start: 1, min: 0}\nb: *rate\nc: {<<: *rate, start: 2}"
    read = parse_yaml(text, "f")
    assert read["b"] == {"start": 1, "min": 0} and read["c"] == {"start": 2, "min": 0}


@pytest.mark.parametrize(
    "content",
    [
        *(
            GREEK.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")
        ),
        *(GREEK.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", " \t\n")),
        *(GREEK.replace("  ", indent).encode() for indent in ("\t", "\u00a0\u00a0", "    ")),
        GREEK.replace("  on", "\ton").encode(),
        f"```yaml\n{GREEK}```\n".encode(),
        f"---\n{GREEK}---\n".encode(),
        GREEK.encode().replace("öß".encode(), "öß".encode("cp1252")),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (file := tmp_path / "model.yaml").write_bytes(content)
    assert read_yaml(file) == {"parameters": {"β": 0.001, "on": "Normal(0, 1)"}}


def bomb():
    lines = [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 10)}]" for i in range(1, 12)]
    return "\n".join(["a0: &a0 x", *lines])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p:\n  k: 1\n  k: 2", "line 3: p: `k` is repeated (first on line 2)"),
        ("s:\n  k: [Normal(0, 1), 3, b]", "s.k: `Normal(0` is cut short"),
        ("k: {prior: Normal(0, 1), per: subject}", "put it in quotes"),
        ('k: {prior: Uniform("2020-03-01", "2020-04-01")}', "put it in quotes"),
        ("k: [0,5, tau, 1,5]", "is `0,5` one number or two?"),
        ("k: {start: 1,000, min: 0}", "is `1,000` one number or two?"),
        ("k: {start:1}", "needs a space after its colon"),
        ("a: [1, 2\nb: 3", "line 1"),
        ("a:\n  b: 1\n c: 2", "line 3"),
        ("a: `air temp` * 2", "single quotes"),
        ("a:\n  b:\n\tc: 1", "line 3: tabs and spaces are mixed"),
        ("a: !!python/object/apply:os.getcwd []", "tags"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: \x07", "control character"),
        ("# nothing", "empty"),
        ("time,y\n1,2", "is this the right file?"),
        ("a: &a [*a]", "let no alias hold itself"),
        pytest.param("a: " + "[" * 5000, "30 levels", id="deep"),
        pytest.param(bomb(), "200,000 values", id="aliases"),
    ],
)
def test_bad_yaml_is_named(text, message):
    with pytest.raises(InputError, match=f"^file.yaml.*{re.escape(message)}"):
        parse_yaml(text, "file.yaml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nGröße: 2".encode("cp1252"), "line 2: .* is not UTF-8"),
        (b"PK\x03\x04\x14\0\0\0\x08\0", "not a text file"),
        pytest.param(b"#" * 2_000_001, "larger than 2 MB", id="large"),
    ],
)
def test_bad_bytes_are_named(tmp_path, content, message):
    (file := tmp_path / "model.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_yaml(file)


def test_a_model_is_found_by_name_path_or_dict(tmp_path):
    path = catalog.path("seird")
    model = load_model("seird")
    assert model == load_model(path) == load_model(read_yaml(path)) == load_model(model)
    assert hash(model) == hash(load_model(path))
    for source, message in [
        ("seirs", "did you mean `seird`"),
        (tmp_path / "absent.yaml", "no such file"),
        (tmp_path, "is a folder"),
        (3, "not int"),
        ({"model": "seird"}, "this is an experiment"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(source)


def test_the_secrets_of_a_url_stay_out_of_messages():
    with pytest.raises(InputError) as error:
        read_yaml("memory://me:secret@host/model.yaml?token=secret&more=secret")
    assert str(error.value) == "memory://host/model.yaml: no such file; check the path"
