"""`simulate`, `submit` and `sbc` from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from switchray.api.runs import folder_of, summary
from switchray.api.trouble import tell_of_trouble
from switchray.errors import InputError
from switchray.experiments import simulate as simulation
from switchray.experiments.planning.calibration import calibration_draft, calibration_plan
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.calibration import calibrate_again
from switchray.experiments.running.driver import Launch
from switchray.experiments.submit import require_jobs_api, run_folder, run_to_end
from switchray.results.load import load

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Location = str | os.PathLike[str]
Document = Location | Mapping[str, Any]
Times = str | Mapping[str, Any] | Iterable[Any]


def simulate(
    model: Document,
    times: Times | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    seed: int | None = None,
    states: bool = False,
    return_truth: bool = False,
    out: Location | None = None,
    overwrite: bool = False,
    overrides: Mapping[str, Any] | None = None,
    **design: Any,
) -> Any:
    """Synthetic datasets, the same as `switchray simulate` writes.

    Args:
        model: A catalog name, or a model or an experiment, as a path or a dict.
        times: The text `0:50:0.1`, a dict of `start`, `stop` and `step`, or the times themselves.
        truth: True values by name. The others are drawn from their priors.
        seed: The same seed gives the same numbers.
        states: Give the noise-free states and `let` names. The model needs no `observations`.
        return_truth: Return the table of true values too, which `fit(truth=...)` takes.
        out: A file or folder to write both tables to.
        overwrite: Replace existing files.
        overrides: Changes to the experiment by dotted key, as KEY=VALUE makes them.
        design: The other keys of `data.simulate`, such as `datasets`, `subjects` or `process`.

    Returns:
        A long DataFrame that `fit` takes; with `return_truth`, a pair of DataFrames.

    Raises:
        InputError: The model or a setting is wrong.
        FitError: The model blows up or is undefined on every dataset.
    """
    truths = {f"truth.{name}": value for name, value in (truth or {}).items()}
    draft = simulation.simulation_draft(model, {"times": _times(times), **design, **truths}, states)
    made = simulation.simulate(_changed(draft, overrides, seed=seed), _text(out), overwrite, states)
    return (made.data, made.truth) if return_truth else made.data


def submit(
    experiment: Document,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Location | None = None,
    address: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    detach: bool = False,
    env: Sequence[str] | Mapping[str, str] = (),
) -> xr.DataTree | str:
    """Run an experiment's grid on Ray, or resume it, as `switchray submit` does.

    Args:
        experiment: The path of an experiment file, or its contents as a dict. In a dict, a table
            such as `data.file` may be a DataFrame.
        overrides: Changes by dotted key, such as `{"method.draws": 1000}`.
        out: The run's folder or URL. By default `runs/NAME`.
        address: A running cluster; by default RAY_ADDRESS. Without one, your own Ray session is
            used, or else Ray is started on this machine.
        workers: The most Ray actors to use.
        overwrite: Start the run afresh.
        retry_failed: Try the run's failed fits again.
        detach: With a Jobs API, return the job's id once it has started, and leave it running.
        env: Environment variables for a job: names of this process's, or a dict.

    Returns:
        What `load` gives for the run. Fits that are not `ok` also give a warning.

    Raises:
        InputError: The experiment is wrong, or the cluster or the disk cannot be used.
        FitError: Every fit failed, or the job ended early.
    """
    draft = _changed(Draft.of_experiment(experiment), overrides, workers=workers)
    launch = _launch(address, overwrite, retry_failed)
    passed = [f"{name}={env[name]}" for name in env] if isinstance(env, Mapping) else env
    require_jobs_api(launch, detach, passed)
    plan = make_plan(draft)
    folder = run_folder(plan, _text(out), launch)
    if detach:
        from switchray.experiments.jobs.client import start_job

        return start_job(draft, folder, launch, passed)
    tell_of_trouble(run_to_end(draft, plan, folder, launch, passed))
    return load(folder.place.location)


def sbc(
    model: Document | pd.DataFrame,
    times: Times | None = None,
    *,
    datasets: int = 300,
    method: str | Mapping[str, Any] | None = None,
    derive: Mapping[str, str] | None = None,
    seed: int | None = None,
    out: Location | None = None,
    address: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    overrides: Mapping[str, Any] | None = None,
    **design: Any,
) -> pd.DataFrame:
    """Simulation-based calibration of a model's inference, as `switchray sbc` does it.

    Args:
        model: A catalog name, a path or a dict. With `derive`, a finished study instead: its
            folder, or what this function returned.
        times: The times of each dataset's rows, as in `simulate`.
        datasets: How many to draw from the prior.
        method: A sampler's name, or `{"name": ..., option: ...}`.
        derive: Expressions by name, to rank in a finished study without fitting again.
        out: The run's folder or URL. By default `runs/MODEL-sbc`.
        design: The other keys of `data.simulate`. The remaining arguments are as in `submit`.

    Returns:
        The rows of `calibration.csv`: a verdict for each quantity. `attrs["run"]` is the run's
        location, so `report` and `summary` take the table as they would the run.
    """

    if derive:
        if times is not None or method or out or overwrite or overrides or design:
            raise InputError("`derive` ranks a finished study as it is; give only its folder")
        calibrate_again(folder := folder_of(model), derive)
    else:
        design = {"times": _times(times), "datasets": datasets, **design}
        draft = _changed(calibration_draft(model, design, method=method), overrides, seed, workers)
        launch, plan = _launch(address, overwrite, retry_failed), calibration_plan(draft)
        folder = run_to_end(draft, plan, run_folder(plan, _text(out), launch), launch)
        tell_of_trouble(folder)
    return summary(folder.place.location, "calibration")


def _changed(
    draft: Draft,
    overrides: Mapping[str, Any] | None,
    seed: int | None = None,
    workers: int | None = None,
) -> Draft:
    given = {"seed": seed, "resources.workers": workers}
    return draft.with_values(
        {k: v for k, v in given.items() if v is not None} | {**(overrides or {})}
    )


def _launch(address: str | None, overwrite: bool, retry_failed: bool) -> Launch:
    address = address or os.environ.get("RAY_ADDRESS") or None
    return Launch(address=address, overwrite=overwrite, retry_failed=retry_failed)


def _times(times: Times | None) -> Any:
    return (
        list(times)
        if isinstance(times, Iterable) and not isinstance(times, str | Mapping)
        else times
    )


def _text(location: Location | None) -> str | None:
    return None if location is None else os.fspath(location)
