"""A plan beside what its folder already holds: what may be added, and what is refused."""

from dataclasses import replace
from typing import Any

from switchray.errors import InputError
from switchray.experiments.plan import Cell, Plan
from switchray.results.folder import RunFolder
from switchray.results.manifest import CellRecord, Manifest, plain


def record_plan(plan: Plan, folder: RunFolder, launch: dict[str, Any]) -> None:
    """Write the manifest. Finished fits that the plan no longer names stay in the run."""
    cells = {cell.name: _record(cell) for cell in plan.cells}
    if not folder.exists():
        manifest = Manifest(plan.name, plain(plan.document), tuple(cells.values()), launch=launch)
        folder.write_manifest(manifest)
        return
    require_same_run(plan, folder)
    for old in _finished(folder):
        new = cells.get(old.name, old)
        cells[old.name] = replace(new, datasets={**new.datasets, **old.datasets})
    changes = {"experiment": plain(plan.document), "cells": tuple(cells.values()), "launch": launch}
    folder.write_manifest(replace(folder.manifest, name=plan.name, **changes))


def require_same_run(plan: Plan, folder: RunFolder) -> None:
    """Refuse to put fits beside ones of another model, data, seed or method options."""
    if folder.exists() and (change := _change(plan, folder)):
        raise InputError(
            f"{folder}: {change} since this run began, and old and new fits would be mixed; "
            "choose another --out, or start the run afresh with --overwrite"
        )


def missing_fits(plan: Plan, folder: RunFolder, retry_failed: bool) -> dict[Cell, list[str]]:
    missing = {}
    for cell in plan.cells:
        statuses = folder.statuses(cell.name)
        done = {label for label, s in statuses.items() if not (retry_failed and s == "failed")}
        missing[cell] = [label for label in cell.data.labels if label not in done]
    return missing


def _record(cell: Cell) -> CellRecord:
    method = {"name": cell.method.name, **cell.method.options.model_dump()}
    return CellRecord.of(
        cell.name, cell.settings, cell.document, cell.model, method, cell.data.fingerprints
    )


def _finished(folder: RunFolder) -> list[CellRecord]:
    """The manifest's cells, cut down to the fits that exist. Only these can be mixed up."""
    cells = [
        replace(
            cell, datasets={label: cell.datasets[label] for label in folder.statuses(cell.name)}
        )
        for cell in folder.manifest.cells
    ]
    return [cell for cell in cells if cell.datasets]


def _change(plan: Plan, folder: RunFolder) -> str | None:
    finished = _finished(folder)
    if not finished:
        return None
    if any(regime.vector_field for cell in plan.cells for regime in cell.model.regimes):
        return "the model's Python function may have changed"
    before, now = folder.manifest.experiment, plain(plan.document)
    if str(before.get("seed", 0)) != str(now.get("seed", 0)):
        return "the seed has changed"
    if before.get("model") and now.get("model") and before["model"] != now["model"]:
        return f"the model has changed (at `{_first_difference(before['model'], now['model'])}`)"
    by_name = {old.name.casefold(): old for old in finished}
    for new in map(_record, plan.cells):
        old = by_name.get(new.name.casefold())
        if old is not None and old.model != new.model:
            return f"the model has changed (at `{_first_difference(old.model, new.model)}`)"
        # An option that only one of them knows came or went with a version of switchray.
        if old and (
            keys := [k for k in new.method if old.method.get(k, new.method[k]) != new.method[k]]
        ):
            return f"the option `{keys[0]}` of the cell `{new.name}` has changed"
        for other in [old] if old else [old for old in finished if _share_data(old, new)]:
            for label, fingerprint in other.datasets.items():
                if new.datasets.get(label, fingerprint) != fingerprint:
                    return f"the data has changed (first in dataset `{label}`)"
    return None


def _share_data(one: CellRecord, other: CellRecord) -> bool:
    """Whether two different cells should see the very same datasets."""

    def selection(cell: CellRecord) -> list[Any]:
        varied = {k: v for k, v in cell.settings.items() if k.startswith(("data", "seed"))}
        reading = [cell.model.get("start"), cell.model.get("covariates"), cell.observed]
        return [varied, reading, cell.method.get("changepoints"), cell.method.get("column")]

    return selection(one) == selection(other)


def _first_difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    key = next(
        key for key in (*new, *old) if key not in old or key not in new or old[key] != new[key]
    )
    if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
        return f"{key}.{_first_difference(old[key], new[key])}"
    return key
