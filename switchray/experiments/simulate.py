"""Synthetic data as tables and files. The command and the Python function share this."""

import logging
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from switchray.data.dataset import Dataset
from switchray.data.write import to_frame
from switchray.errors import FitError, InputError
from switchray.experiments.new_files import require_new, write_files
from switchray.experiments.planning.draft import Draft, names_experiment
from switchray.experiments.planning.plan import simulated_data
from switchray.experiments.planning.sources import SimulatedData
from switchray.experiments.planning.starter import catalog_design, counts_exactly
from switchray.spec.load import load_model
from switchray.studies.simulation import simulate_dataset
from switchray.studies.states import observing_states, only_states

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")

log = logging.getLogger(__name__)


class Simulated(NamedTuple):
    """The datasets as one long table, and a row for each of their true values."""

    data: pd.DataFrame
    truth: pd.DataFrame
    files: dict[str, Path]  # where `data` and `truth` were written, if they were
    datasets: int
    left_out: int  # datasets on which the model is undefined


def simulation_draft(source: Any, design: Mapping[str, Any], states: bool = False) -> Draft:
    """An experiment, or one made of a model, with these keys of `data.simulate` changed."""
    if names_experiment(source):
        draft = Draft.of_experiment(source)
    else:
        offered = (catalog_design(source) if isinstance(source, str) else None) or {}
        if not states and counts_exactly(load_model(source)):
            offered = {"process": "gillespie", **offered}
        draft = Draft.of_model(source, {"simulate": offered})
    design = {key: value for key, value in design.items() if value is not None}
    if states and (design.get("process", "model") != "model" or "every" in design):
        raise InputError("--states solves the model without noise; give --times, and no --process")
    if "times" in design or "every" in design:  # either replaces the other
        unused = ("every", "intervals") if "times" in design else ("times",)
        design = dict.fromkeys(unused) | design
    return draft.with_values({f"data.simulate.{key}": value for key, value in design.items()})


def simulate(
    draft: Draft, out: str | None = None, overwrite: bool = False, states: bool = False
) -> Simulated:
    """Simulate the draft's datasets, and write them to the file or folder `out` if it is given.

    With `states`, the columns are the noise-free states and `let` names.
    """
    source = simulated_data(_observing_states(draft) if states else draft)
    files = _files(out) if out else {}
    require_new(files.values(), overwrite)
    made, failures = [], []
    for label in source.labels:
        try:
            made.append(_states(source, label) if states else source.dataset(label))
        except FitError as error:
            failures.append(f"dataset `{label}` is left out: {error}")
    if not made:
        raise FitError(failures[0])
    for failure in failures:
        log.warning("%s", failure)
    tables = {"data": to_frame(made, source.model), "truth": _truths(made)}
    if states:  # without the columns that a model with doses would get
        kept = {"dataset", "subject", "time", "date", *made[0].series[0].labels}
        kept |= made[0].series[0].columns.keys()
        tables["data"] = tables["data"][[name for name in tables["data"] if name in kept]]
    write_files({file: encoded(tables[k], file.suffix) for k, file in files.items()}, overwrite)
    return Simulated(tables["data"], tables["truth"], files, len(made), len(failures))


def encoded(table: pd.DataFrame, suffix: str) -> bytes:
    """The table as the contents of a file with one of SUFFIXES."""
    content, suffix = BytesIO(), suffix.lower()
    if suffix == ".parquet":
        table.to_parquet(content, index=False)
    elif suffix == ".xlsx":
        table.to_excel(content, index=False, engine="openpyxl")
    else:
        table.to_csv(content, index=False, sep="\t" if suffix == ".tsv" else ",")
    return content.getvalue()


def _observing_states(draft: Draft) -> Draft:
    data = draft.document.get("data")
    design = data.get("simulate") if isinstance(data, dict) else None
    if not isinstance(design, dict):
        return draft  # the planner says what is missing
    if design.get("every"):
        raise InputError("--states needs the rows' times, such as --times 0:50:0.1")
    if (model := design.get("model") or draft.document.get("model")) is None:
        return draft
    observing = observing_states(*draft.files.model(model))
    return draft.with_value(
        "data.simulate", design | {"model": observing, "process": "model", "noise": False}
    )


def _states(source: SimulatedData, label: str) -> Dataset:
    dataset = simulate_dataset(source.model, source.settings, source.seed, int(label) - 1, True)
    return only_states(dataset, source.model)


def _files(out: str) -> dict[str, Path]:
    path = Path(out).expanduser()
    if "://" not in out and (path.is_dir() or not path.suffix or out.endswith("/")):
        return {"data": path / "data.csv", "truth": path / "truth.csv"}
    if "://" in out or path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {out}: give a local folder, or a file in {', '.join(SUFFIXES)}")
    return {"data": path, "truth": path.with_stem(f"{path.stem}-truth")}


def _truths(datasets: list[Dataset]) -> pd.DataFrame:
    rows = [(each.label, *entry) for each in datasets for entry in each.truth.items()]
    return pd.DataFrame(rows, columns=["dataset", "parameter", "truth"])
