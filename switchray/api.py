"""Fitting from Python."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

from switchray.data.read import read_datasets
from switchray.errors import FitError, InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch, driving
from switchray.experiments.running.run import run_plan
from switchray.reporting.text.model_checks import doubts
from switchray.results.folder import RunFolder
from switchray.results.load import load
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings
from switchray.spec.validation import validated

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from switchray.likelihood.differentiable import LogLikelihood

_MOST_MESSAGES = 5


def fit(
    model: str | os.PathLike[str] | Mapping[str, Any],
    data: str | os.PathLike[str] | pd.DataFrame,
    method: str | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    **reading: Any,
) -> xr.DataTree:
    """Fit a model to each dataset of a table, with the same numbers as `switchray fit`.

    Args:
        model: A catalog name, the path of a model file, or its contents as a dict.
        data: A long table: a DataFrame, a path or a URL.
        method: A name, or `{"name": ..., option: ...}`. By default `smc` where every estimated
            parameter has a prior, else `mle`.
        seed: The same seed gives the same numbers.
        out: A folder or URL in which to keep the run, with its report and a record in MLflow.
            Without it nothing is kept on disk.
        overwrite: Start `out` afresh instead of resuming it.
        workers: Fit on this many Ray actors instead of in this process.
        reading: The keys of an experiment's `data`, such as `time`, `subject` or `window`.

    Returns:
        The groups `estimates`, `fits`, `posterior` and so on, each with a `dataset` dimension.
        A fit that is unreliable or failed, or whose model is doubtful, also gives a warning.

    Raises:
        InputError: The model, the data or a setting is wrong.
        FitError: Every fit failed.
    """
    resources = {} if workers is None else {"workers": workers}
    draft = Draft.of_fit(model, data, reading, method=method, seed=seed, resources=resources)
    plan = make_plan(draft)
    launch = Launch(on_ray=workers is not None, overwrite=overwrite)
    if out is not None:
        folder = RunFolder(out)
        run_plan(plan, folder, launch)
        _tell_of_trouble(folder)
        return load(out)
    with TemporaryDirectory(prefix="switchray-") as scratch:
        folder = RunFolder(scratch)
        with driving(plan, folder, launch):
            _tell_of_trouble(folder)
        return load(scratch).load()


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
    dataset, *others = read_datasets(data, loaded, validated(TableSettings, reading, "options"))
    if others:
        raise InputError(
            f"data: the table holds {len(others) + 1} datasets, and a likelihood is of one; "
            "select its rows, or name the column with `subject=` to pool them"
        )
    return LogLikelihood(loaded, dataset, solver, mode, substeps)


def _tell_of_trouble(folder: RunFolder) -> None:
    fits = folder.tables().fits
    troubled = fits[fits["status"] != "ok"]
    lines = [f"dataset `{f.dataset}`: {f.status}. {f.message}" for f in troubled.itertuples()]
    if len(lines) > _MOST_MESSAGES:
        lines[_MOST_MESSAGES:] = [f"{len(lines) - _MOST_MESSAGES} more are in the group `fits`."]
    if (fits["status"] == "failed").all():
        raise FitError("\n".join(lines))
    if lines := doubts(fits) + lines:
        warnings.warn("\n".join(lines), stacklevel=3)
