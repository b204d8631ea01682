"""Run an experiment for a command, here or as a job, and say how it went."""

import json
import os
import shlex
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path

from switchray.cli.print_results import show_run
from switchray.cli.process import DONE, FITS_FAILED, say
from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import Plan, make_plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.run import run_plan
from switchray.results.folder import REPORT, RunFolder

RUNS = Path("runs")


def run_experiment(
    draft: Draft,
    out: str | None,
    launch: Launch,
    *,
    new_folder: bool = False,
    as_json: bool = False,
    strict: bool = False,
    detach: bool = False,
    passed: Sequence[str] = (),
    require: Callable[[Plan], None] = lambda plan: None,
) -> int:
    """The exit status.

    `passed` are environment variables for a job, as NAME or NAME=VALUE. `require` may refuse the
    plan, which is made here because that imports JAX, and must follow the choice of its platform.
    """
    if launch.on_ray:
        os.environ["JAX_PLATFORMS"] = "cpu"  # the GPUs are the workers'
    if (detach or passed) and not launch.is_job:
        raise InputError(
            f"{'--detach' if detach else '--env'} needs a cluster's Jobs API; "
            "add --address http://HEAD:8265"
        )
    plan = make_plan(draft)
    require(plan)
    if out is not None and (not out.strip() or out.startswith("memory:")):
        raise InputError(f"--out `{out}`: the run would be lost; give a folder or a URL")
    if launch.is_job:
        from switchray.cli.remote import run_job, start_job
        from switchray.experiments.jobs.client import job_folder

        folder = job_folder(out)
        if detach:
            start_job(draft, folder, launch, passed, as_json)
            return DONE
        folder = run_job(draft, folder, launch, passed)
        show_run(folder, as_json)
    else:
        folder = RunFolder(out or (_new_folder(plan) if new_folder else RUNS / plan.folder_name))
        run_plan(plan, folder, launch, show=lambda: show_run(folder, as_json))
    _say_where_next(folder)
    return exit_status(plan, folder, strict)


def exit_status(plan: Plan, folder: RunFolder, strict: bool = False) -> int:
    bad = {"failed", "unreliable"} if strict else {"failed"}
    for cell in plan.cells:
        statuses = folder.statuses(cell.name)
        if any(statuses.get(label, "failed") in bad for label in cell.data.labels):
            return FITS_FAILED
    return DONE


def _new_folder(plan: Plan) -> Path:
    stem = f"{RUNS / plan.folder_name}-{datetime.now():%Y%m%d-%H%M%S}"
    for number in count(1):
        folder = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            RUNS.mkdir(exist_ok=True)
            folder.mkdir()  # two commands in one second must not get the same
            break
        except OSError as error:
            if not (isinstance(error, FileExistsError) and folder.exists()):
                raise InputError(f"{RUNS}: {error.strerror}; give a folder with --out") from None
    return folder


def _say_where_next(folder: RunFolder) -> None:
    say(
        f"Report:   {folder.place / REPORT}\n"
        f"Tables:   switchray summary {shlex.quote(str(folder))}\n"
        f"Python:   switchray.load({json.dumps(str(folder), ensure_ascii=False)})\n"
        "Compare:  switchray ui"
    )
