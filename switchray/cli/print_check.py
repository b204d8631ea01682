"""What `switchray check` finds, as lines to read and as a document for scripts."""

from collections.abc import Callable, Iterable
from math import ceil
from pathlib import Path
from typing import Any

from switchray.cluster.devices import usable_cores
from switchray.errors import FitError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import (
    Cell,
    Plan,
    combinations_of_counts,
    require_few_counts,
    tell_notes,
)
from switchray.experiments.planning.sources import SimulatedData
from switchray.experiments.running.batch import fit_rng
from switchray.experiments.running.duration import estimate_duration, typical_label
from switchray.experiments.running.progress import rough_duration
from switchray.methods.table import choose_method
from switchray.reporting.text.formatting import counted
from switchray.results.manifest import plain
from switchray.spec.load import parse_model
from switchray.spec.model import Model

Findings = dict[str, Any]
Tell = Callable[[dict[str, str]], None]

_MOST_CELLS = 20  # a screenful
_MOST_PRIOR_CHECKS = 4  # each compiles a model


def print_lines(lines: dict[str, str]) -> None:
    """Print each text beside its heading."""
    for heading, text in lines.items():
        if text:
            print(f"{heading:<11} " + text.replace("\n", "\n" + " " * 12), flush=True)


def of_model(draft: Draft, tell: Tell) -> Findings:
    """Validate a model that comes without data."""
    written = draft.document["model"]
    model = parse_model(*draft.files.model(written))
    require_few_counts(model)
    tell_notes([model])
    method = choose_method(draft.document.get("method"), model)
    tell(_model_lines(model) | {"method": method.name})
    return {"model": _model_document(model), "method": method.name, "warnings": []}


def of_plan(plan: Plan, tell: Tell) -> Findings:
    """Describe a plan's model, data and cells."""
    first = plan.cells[0]
    cells = list(map(_cell_line, plan.cells))
    if len(cells) > _MOST_CELLS:
        cells[_MOST_CELLS:] = [f"and {len(cells) - _MOST_CELLS} more"]
    total = f"{counted(plan.fits, 'fit')} in {counted(len(plan.cells), 'cell')}"
    tell(_model_lines(first.model) | {"data": _data(first), "plan": "\n".join([total, *cells])})
    return {
        "name": plan.name,
        "fits": plan.fits,
        "model": _model_document(first.model),
        "cells": [
            {
                "name": cell.name,
                "settings": plain(cell.settings),
                "method": cell.method.name,
                "datasets": len(cell.data.labels),
            }
            for cell in plan.cells
        ],
        "warnings": [],
    }


def with_prior_check(found: Findings, plan: Plan, plot: Path | None, tell: Tell) -> Findings:
    """A few distinct models are checked, each on one dataset; the first that warns is drawn."""
    from switchray.reporting.prior_check import prior_check

    distinct: dict[object, Cell] = {}
    for cell in plan.cells:
        distinct.setdefault((cell.model, cell.data), cell)
    checks, warnings = [], []
    for cell in list(distinct.values())[:_MOST_PRIOR_CHECKS]:
        label = typical_label(cell)
        try:
            result = prior_check(cell.model, cell.data.dataset(label), fit_rng(cell, label))
        except FitError as error:
            warnings.append(f"{_place(plan, cell, label)}{error}")
        else:
            checks.append((label, result))
            warnings += [_place(plan, cell, label) + text for text in result.warnings]
    found = found | {"plot": None, "warnings": [*found["warnings"], *warnings]}
    if not checks:
        return found
    label, drawn = next((each for each in checks if each[1].warnings), checks[0])
    file = plot or Path(f"{plan.folder_name}-prior.png")
    try:
        drawn.save(file)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        found["warnings"].append(f"{file} was not written ({reason}); choose a file with --plot.")
        return found
    verdict = "far from" if drawn.warnings else "compatible with"
    tell({"prior": f"its predictions are {verdict} dataset `{label}`; see {file}"})
    return found | {"plot": str(file)}


def with_duration(found: Findings, plan: Plan, tell: Tell) -> Findings:
    """Add the run's estimated time, and the warnings of the trial fits."""
    duration = estimate_duration(plan)
    workers = plan.resources.workers
    if workers == "auto":
        workers = max(1, usable_cores() // plan.resources.cpus)
    workers = min(workers, plan.fits)
    seconds = duration.compiling + duration.fitting / plan.fits * ceil(plan.fits / workers)
    about = "at least" if duration.is_lower_bound else "about"
    each = f"{duration.fitting / plan.fits:.2g} s a fit"
    on = f"on {counted(workers, 'worker')} like this"
    tell({"time": f"{about} {rough_duration(seconds)} {on} ({each})"})
    warnings = [
        f"{_place(plan, trial.cell, trial.label)}the trial fit is {fit.status}. {fit.message}"
        for trial in duration.trials
        if (fit := trial.fit) and fit.status != "ok"
    ]
    estimate = {"seconds": seconds, "workers": workers, "is_lower_bound": duration.is_lower_bound}
    return found | {"time": estimate, "warnings": [*found["warnings"], *warnings]}


def _cell_line(cell: Cell) -> str:
    line = f"{cell.name}: {counted(len(cell.data.labels), 'dataset')}"
    counts = combinations_of_counts(cell.model)
    return line + f", each fitted with {counts:,} combinations of open counts" * (counts > 1)


def _model_document(model: Model) -> dict[str, Any]:
    return {
        "states": list(model.states),
        "regimes": [regime.name for regime in model.regimes if regime.name],
        "switching": [*model.switching, *model.open_switching],
        "estimated": list(model.estimated),
        "fixed": [name for name in model.parameters if name not in model.estimated],
        "observed": list(model.observed),
        "covariates": list(model.covariates),
    }


def _model_lines(model: Model) -> dict[str, str]:
    lists = {heading: ", ".join(names) for heading, names in _model_document(model).items()}
    return {"model": f"{model.source} is valid", **lists}


def _data(cell: Cell) -> str:
    datasets = counted(len(cell.data.labels), "dataset")
    if isinstance(cell.data, SimulatedData):
        return f"{datasets}, simulated"
    tables = list(cell.data.datasets.values())
    subjects = [len(dataset.series) for dataset in tables]
    held = f"{_range(subjects)} subjects and " * (max(subjects) > 1)
    ends = [
        (dataset.date(time) or float(time), dataset.time_label(time).removeprefix("time "))
        for dataset in tables
        for series in dataset.series
        for time in series.times[[0, -1]]
    ]
    first, last = (end(ends)[1] for end in (min, max))
    rows = _range(dataset.rows for dataset in tables)
    text = f"{datasets} of {held}{rows} row{'s' * (rows != '1')}, from {first} to {last}"
    if tables[0].time_unit != "day":
        text += f", counted in {tables[0].time_unit}s"
    doses = [series.doses for dataset in tables for series in dataset.series if series.doses]
    if doses:
        text += f", with {counted(sum(len(each.times) for each in doses), 'dose record')}"
    return text


def _place(plan: Plan, cell: Cell, label: str) -> str:
    return f"{cell.name}, " * (len(plan.cells) > 1) + f"dataset `{label}`: " * (plan.fits > 1)


def _range(counts: Iterable[int]) -> str:
    low, *_, high = sorted(list(counts) * 2)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
