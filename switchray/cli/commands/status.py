"""`switchray status`."""

import json
from contextlib import suppress
from typing import Annotated, Any

import typer

from switchray.cli import options
from switchray.errors import InputError

_MOST_CELLS = 40  # a screenful


def status(
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="[RUN|JOB]",
            help="A run's folder or URL, or a job's id. Without it: the jobs at the address, "
            "or the runs in runs/.",
        ),
    ] = None,
    address: options.JobsAddress = None,
    as_json: options.Json = False,
) -> None:
    """Show how far a run or a job has come.

    \b
    Examples:
      switchray status runs/my-study
      switchray status --address http://head:8265
    """
    found = _everything(address) if target is None else _one(target, address)
    if as_json:
        print(json.dumps(found, indent=1))
    elif isinstance(found, list):
        print("\n".join(map(_headline, found)) or "Nothing has been run here yet.")
    else:
        print("\n".join([_headline(found), *_details(found)]))


def _everything(address: str | None) -> list[dict[str, Any]]:
    from switchray.cluster.address import is_jobs_api
    from switchray.cluster.jobs import Jobs
    from switchray.experiments.running.state import run_state
    from switchray.results.folder import MANIFEST, RUNS, RunFolder

    if address and is_jobs_api(address):
        return [_job_state(job, address) for job in Jobs(address).listed()]
    return [run_state(RunFolder(file.parent)) for file in sorted(RUNS.glob(f"*/{MANIFEST}"))]


def _one(target: str, address: str | None) -> dict[str, Any]:
    from switchray.cli.target import find_target
    from switchray.experiments.running.state import run_state
    from switchray.results.folder import RunFolder

    found = find_target(target, address)
    if isinstance(found, RunFolder):
        return run_state(found)
    job, run = found.job(target), {}
    with suppress(InputError):  # the job may not have begun, or its run may be out of reach
        run = run_state(RunFolder(job.run)) if job.run else {}
    return run | _job_state(job, found.address) | {"driver": None}


def _job_state(job: Any, address: str) -> dict[str, Any]:
    state = "finished" if job.state == "succeeded" else job.state
    return {"run": job.run, "state": state, "job": {"address": address, "id": job.id}}


def _headline(state: dict[str, Any]) -> str:
    job = f" (job {state['job']['id']})" if state["job"] else ""
    progress = f", {_progress(state)}" if "expected" in state else ""
    damaged = ", damaged" if state.get("damage") else ""
    return f"{state['run']}{job}: {state['state']}{progress}{damaged}"


def _details(state: dict[str, Any]) -> list[str]:
    cells = state.get("cells", [])
    lines = [f"  {cell['name']}: {_progress(cell)}" for cell in cells[:_MOST_CELLS] if cells[1:]]
    if len(cells) > _MOST_CELLS:
        lines.append(f"  and {len(cells) - _MOST_CELLS} more cells, which --json lists")
    if state["driver"]:
        lines.append("Its driver is process {pid} on {host}.".format(**state["driver"]))
    if damage := state.get("damage"):
        lines += [*(f"{finding}." for finding in damage), "The command that began it repairs it."]
    elif state["state"] == "stopped":
        lines.append("The command that began it resumes it.")
    return lines


def _progress(counts: dict[str, Any]) -> str:
    from switchray.experiments.running.journal import tally

    return f"{counts['finished']:,} of {counts['expected']:,} fits done{tally(counts)}"
