"""Fitting from Python."""

from __future__ import annotations

import os
from collections.abc import Mapping
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

from switchray.api.trouble import tell_of_trouble
from switchray.data.read import read_datasets
from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch, driving
from switchray.experiments.running.run import run_plan
from switchray.results.folder import RunFolder
from switchray.results.load import load
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings
from switchray.spec.text.validation import validated

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from switchray.likelihood.differentiable import LogLikelihood


def fit(
    model: str | os.PathLike[str] | Mapping[str, Any],
    data: str | os.PathLike[str] | pd.DataFrame,
    method: str | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    gpus: float = 0,
    **reading: Any,
) -> xr.DataTree:
    """Fit a model to each dataset of a table, with the same numbers as `switchray fit`.

    Args:
        model: A catalog name, the path of a model file, or its contents as a dict.
        data: A table: a DataFrame, a path or a URL.
        method: A name, or `{"name": ..., option: ...}`. By default `smc` where every estimated
            parameter has a prior, else `mle`.
        seed: The same seed gives the same numbers.
        out: A folder or URL in which to keep the run, with its report and a record in MLflow.
            Without it nothing is kept on disk.
        overwrite: Start `out` afresh instead of resuming it.
        workers: Fit on this many Ray actors instead of in this process.
        gpus: 1 to fit on a GPU; with `workers`, the share of one that each gets.
        reading: The keys of an experiment's `data`, such as `time`, `subject` or `window`.

    Returns:
        The groups `estimates`, `fits`, `posterior` and so on, each with a `dataset` dimension.
        A fit that is unreliable or failed, or whose model is doubtful, also gives a warning.

    Raises:
        InputError: The model, the data or a setting is wrong.
        FitError: Every fit failed.
    """
    resources = ({} if workers is None else {"workers": workers}) | ({"gpus": gpus} if gpus else {})
    draft = Draft.of_fit(model, data, reading, method=method, seed=seed, resources=resources)
    plan = make_plan(draft)
    launch = Launch(on_ray=workers is not None, overwrite=overwrite)
    if out is not None:
        folder = RunFolder(out)
        run_plan(plan, folder, launch)
        tell_of_trouble(folder)
        return load(out)
    with TemporaryDirectory(prefix="switchray-") as scratch:
        folder = RunFolder(scratch)
        with driving(plan, folder, launch):
            tell_of_trouble(folder)
        tree = load(scratch).load()
    del tree.attrs["run"]
    return tree


def log_likelihood(
    model: str | os.PathLike[str] | Mapping[str, Any],
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    solver: Literal["auto", "lanes", "adaptive", "stiff", "dynr"] = "auto",
    mode: Literal["auto", "forward", "reverse"] = "auto",
    substeps: int = 1,
    **reading: Any,
) -> LogLikelihood:
    """A model's log-likelihood on one dataset, as a JAX function of a dict of its unknowns.

    It can be jitted, vmapped and differentiated, and so used in one's own NumPyro model.
    `model`, `data` and `reading` are as in `fit`.
    """
    from switchray.likelihood.differentiable import LogLikelihood

    loaded = load_model(model)
    layout = reading.pop("layout", None)  # which may be a DataFrame
    settings = validated(TableSettings, reading, "options")
    dataset, *others = read_datasets(data, loaded, settings, layout)
    if others:
        raise InputError(
            f"data: the table holds {len(others) + 1} datasets, and a likelihood is of one; "
            "select its rows, or name the column with `subject=` to pool them"
        )
    return LogLikelihood(loaded, dataset, solver, mode, substeps)
