"""Run an experiment, here or as a job. The commands and the Python functions share this."""

from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path

from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import Plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.run import run_plan
from switchray.results.folder import RUNS, RunFolder


def run_folder(plan: Plan, out: str | None, launch: Launch, new: bool = False) -> RunFolder:
    """The run at `out`; by default `runs/NAME` or, if it must be `new`, `runs/NAME-DATE-TIME`."""
    if out is not None and (not out.strip() or out.startswith("memory:")):
        raise InputError(f"--out `{out}`: the run would be lost; give a folder or a URL")
    if launch.is_job:
        from switchray.experiments.jobs.client import job_folder

        return job_folder(out)
    return RunFolder(out or (_new_folder(plan) if new else RUNS / plan.folder_name))


def require_jobs_api(launch: Launch, detach: bool, passed: Sequence[str]) -> None:
    """Refuse the options that only a job has, unless the launch is one."""
    if (detach or passed) and not launch.is_job:
        raise InputError(
            f"{'--detach' if detach else '--env'} needs a cluster's Jobs API; "
            "add --address http://HEAD:8265"
        )


def run_to_end(
    draft: Draft,
    plan: Plan,
    folder: RunFolder,
    launch: Launch,
    passed: Sequence[str] = (),
    show: Callable[[RunFolder], None] = lambda folder: None,
) -> RunFolder:
    """Run the draft's plan, and return the folder as it then is.

    `passed` are environment variables for a job, as NAME or NAME=VALUE. `show` is called as soon
    as the answers are known.
    """
    if launch.is_job:
        from switchray.experiments.jobs.client import run_job

        folder = run_job(draft, folder, launch, passed)
        show(folder)
    else:
        run_plan(plan, folder, launch, lambda: show(folder))
    return folder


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
