"""An experiment as written, and changes to it by dotted key."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from switchray.errors import InputError, did_you_mean
from switchray.experiments.planning.files import Files
from switchray.spec.text.yaml_file import parse_yaml, read_yaml

MODEL_KEYS = ("model", "data.simulate.model")
# A new name in one of these would be accepted and then ignored, so it can only be a misspelling.
_CLOSED = {f"{model}.{table}" for model in MODEL_KEYS for table in ("parameters", "states", "let")}
_EXPERIMENT_KEYS = {"model", "data", "grid"}  # which no model has
_TABLES = {
    "file": "<DataFrame>",
    "truth": "<DataFrame of truths>",
    "layout": "<DataFrame of layout>",
}


@dataclass(frozen=True)
class Draft:
    """An experiment that has not been validated. A change makes a new draft."""

    document: dict[str, Any]
    source: str = "experiment"  # its name in messages
    files: Files = field(default_factory=Files)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Draft:
        """An experiment file. Its name, and the folder of its paths, come from where it is."""
        file = Path(path).expanduser()
        document = read_yaml(file)
        if _is_model(document):
            raise InputError(
                f"{path}: this is a model, not an experiment; fit it with `switchray fit {path} "
                f"DATA`, or start an experiment with `switchray init {path} study/`"
            )
        if document.get("name") is None:
            document = {**document, "name": file.stem}
        return cls(document, str(path), Files(file.parent))

    @classmethod
    def of_experiment(cls, experiment: str | os.PathLike[str] | Mapping[str, Any]) -> Draft:
        """An experiment's file, or its contents, in which a table may be a DataFrame."""
        if not isinstance(experiment, Mapping):
            return cls.read(experiment)
        if _is_model(experiment):
            raise InputError("this is a model, not an experiment; put it under the key `model`")
        document = dict(experiment)
        frames: dict[str, Any] = {}
        if isinstance(document.get("model"), os.PathLike):
            document["model"] = os.fspath(document["model"])
        if isinstance(document.get("data"), Mapping):
            document["data"], frames = _named_tables(document["data"])
        return cls(document, files=Files(replaced=frames))

    @classmethod
    def of_fit(cls, model: Any, data: Any, reading: Mapping[str, Any], **keys: Any) -> Draft:
        """One model on one table, which may be a DataFrame. `keys` are an experiment's."""
        settings, frames = _named_tables({**reading, "file": data})
        return cls.of_model(model, settings, Files(replaced=frames), **keys)

    @classmethod
    def of_model(
        cls, model: Any, data: Mapping[str, Any], files: Files | None = None, **keys: Any
    ) -> Draft:
        """An experiment without a file, named after its model. Keys that are None are left out."""
        model = os.fspath(model) if isinstance(model, os.PathLike) else model
        name = Path(model).stem if isinstance(model, str) else "model"
        document = _given({"name": name, "model": model, "data": _given(data), **keys})
        return cls(document, "options", files or Files())

    def overridden(self, assignments: Iterable[str]) -> Draft:
        """As if each KEY=VALUE had been written in the file."""
        draft = self
        for key, value in map(parse_assignment, assignments):
            draft = draft.with_values({key: value})
        return draft

    def with_values(self, changes: Mapping[str, Any]) -> Draft:
        """A user's changes. A key of the grid keeps just the one value."""
        draft = self
        for key, value in changes.items():
            grid = draft.document.get("grid")
            grid = grid if isinstance(grid, dict) else {}
            if key in grid:
                draft = draft.with_value("grid", {**grid, key: [value]})
            elif key.startswith("grid."):
                draft = draft.with_value("grid", _given({**grid, key.removeprefix("grid."): value}))
            elif axis := next((axis for axis in grid if key.startswith(f"{axis}.")), None):
                raise InputError(
                    f"{key}: the grid replaces all of `{axis}`, so this would do nothing; "
                    f"write grid.{key}=[VALUE] to set it in every cell"
                )
            else:
                draft = draft.with_value(key, value)
        return draft

    def with_value(self, key: str, value: Any) -> Draft:
        """Set one dotted key. `None` removes it."""
        return replace(self, document=self._set(self.document, "", key, value))

    def _set(self, node: Any, above: str, key: str, value: Any) -> Any:
        node = self._opened(node, above, key)
        step, below = self._first_step(node, above, key)
        if below:
            inner = node[step] if isinstance(node, list) else node.get(step)
            node[step] = self._set(inner, f"{above}.{step}".lstrip("."), below, value)
        elif value is None and isinstance(node, dict):
            node.pop(step, None)
        else:
            node[step] = value
        return node

    def _opened(self, node: Any, path: str, key: str) -> Any:
        """A copy to change, with a model's or a method's name replaced by what it stands for."""
        if isinstance(node, str) and path in MODEL_KEYS:
            return dict(self.files.model(node)[0])
        if isinstance(node, str) and path == "method":
            return {"name": node}
        if node is None and path == "data.simulate.model":
            return self._opened(self.document.get("model"), "model", key)
        if node is None:
            return {}
        if not isinstance(node, dict | list):
            raise InputError(
                f"{self.source}: {path}.{key}: `{path}` is {node!r}, which has no keys; "
                f"set `{path}` as a whole"
            )
        return copy(node)

    def _first_step(self, node: Any, path: str, key: str) -> tuple[Any, str]:
        step, _, below = key.partition(".")
        if isinstance(node, list):
            if not step.isdecimal() or int(step) >= len(node):
                raise InputError(
                    f"{self.source}: {path}.{key}: `{path}` is a list; "
                    f"give a position from 0 to {len(node) - 1}, or set it as a whole"
                )
            return int(step), below
        # A column's name may hold dots itself.
        known = [name for name in map(str, node) if f"{key}.".startswith(f"{name}.")]
        if known:
            step = max(known, key=len)
            return step, key[len(step) + 1 :]
        if path in _CLOSED:
            raise InputError(
                f"{self.source}: {path}.{key}: the model has no `{step}` there; "
                f"{did_you_mean(step, map(str, node))}"
            )
        return step, below


def names_experiment(source: str | os.PathLike[str] | Mapping[str, Any]) -> bool:
    """Whether an argument that may be a model or an experiment is the latter."""
    if isinstance(source, Mapping):
        return bool(source.keys() & _EXPERIMENT_KEYS)
    file = Path(source).expanduser()
    return file.is_file() and bool(read_yaml(file).keys() & _EXPERIMENT_KEYS)


def _named_tables(data: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of `data` with a name in place of each DataFrame, and those by their names."""
    settings, frames = dict(data), {}
    for key, name in _TABLES.items():
        if isinstance(table := settings.get(key), str | os.PathLike):
            settings[key] = os.fspath(table)
        elif table is not None:
            settings[key], frames[name] = name, table
    return settings, frames


def _is_model(document: Mapping[str, Any]) -> bool:
    return "model" not in document and bool(document.keys() & {"observations", "parameters"})


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def parse_assignment(text: str) -> tuple[str, Any]:
    """The dotted key and the YAML value of KEY=VALUE."""
    key, equals, value = text.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"`{text}` is not KEY=VALUE; write, for example, seed=2 or method=map")
    return key.strip(), parse_yaml(f"value: {value}", text)["value"]
