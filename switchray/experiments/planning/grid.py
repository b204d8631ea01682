"""A grid's combinations, and the name of each."""

import json
import re
from collections.abc import Mapping
from hashlib import sha256
from itertools import product
from math import prod
from typing import Any

from switchray.errors import InputError
from switchray.results.manifest import plain
from switchray.spec.experiment import MAX_CELLS

VARIABLE = ("model", "method", "data")
LONGEST_NAME = 100
_IMPLIED = re.compile(r"^(model\.parameters|data\.simulate|model|method|data)\.")
_SUFFIX = re.compile(r"\.(ya?ml|csv)$")


def combinations(grid: Any, source: str) -> list[dict[str, Any]]:
    """Each cell's settings. The first key varies slowest."""
    if grid is None:
        return [{}]
    if not isinstance(grid, Mapping):
        raise InputError(f"{source}: grid: write `key: [values]` for each setting that varies")
    for key, values in grid.items():
        _check_axis(str(key), values, f"{source}: grid.{key}")
    if (cells := prod(map(len, grid.values()))) > MAX_CELLS:
        raise InputError(
            f"{source}: grid: {cells:,} cells, and a run holds at most {MAX_CELLS:,}; "
            "list fewer values, or split the grid over several experiments"
        )
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def cell_name(method: str, settings: Mapping[str, Any]) -> str:
    """The method, then the grid's settings: `two-stage_detector=bayesian_delta=0.4`.

    Where that text loses something, or case alone could tell two cells apart, a digest follows.
    """
    chosen = settings.get("method")
    options = chosen if isinstance(chosen, Mapping) else {}
    pairs = [(key, options[key]) for key in sorted(options) if key != "name"]
    pairs += [
        (key, settings[key]) for key in sorted(settings) if key not in ("method", "method.name")
    ]
    exact = [(_IMPLIED.sub("", key), _text(value)) for key, value in pairs]
    safe = [(_safe(key), _safe(value)) for key, value in exact]
    name = "_".join([method, *(f"{key}={value}" for key, value in safe)])
    if safe == exact and len(name) <= LONGEST_NAME and all(v == v.lower() for _, v in safe):
        return name
    return f"{name[:LONGEST_NAME]}_{digest(pairs)[:6]}"


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits of the SHA-256 of the value's JSON."""
    return sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]


def _check_axis(key: str, values: Any, where: str) -> None:
    if key != "seed" and (key.partition(".")[0] not in VARIABLE or not all(key.split("."))):
        raise InputError(
            f"{where}: a key of the grid is `seed` or a dotted path into `model`, `method` or "
            "`data`, such as model.parameters.delta"
        )
    if not isinstance(values, list) or not values:
        raise InputError(
            f"{where}: write a list of values, such as [0.3, 0.4], not {values!r}; "
            "a nested key is written with dots, as in model.parameters.delta"
        )
    for value in values:
        if isinstance(value, str) and value.count("(") != value.count(")"):
            raise InputError(
                f"{where}: YAML split `{value}` at a comma inside [...]; "
                "put each value in quotes, or on a line of its own after a dash"
            )


def _text(value: Any) -> str:
    value = plain(value)
    return _SUFFIX.sub("", value) if isinstance(value, str) else json.dumps(value)


def _safe(text: str) -> str:
    return re.sub(r"\.{2,}|[^A-Za-z0-9_.+-]+", "-", text)[:40].rstrip("-.") if text else "-"
