"""`switchray submit` with the address of a Jobs API."""

import json
import shlex
import sys
from collections.abc import Iterable

import typer

from switchray.cli.process import BAD_INPUT, FITS_FAILED, INTERRUPTED, say
from switchray.cluster.jobs import Job, Jobs
from switchray.experiments.jobs.client import follow, has_begun, submitted
from switchray.experiments.planning.draft import Draft
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.journal import Journal
from switchray.experiments.running.run import track_run
from switchray.results.folder import RunFolder


def start_job(
    draft: Draft, folder: RunFolder, launch: Launch, passed: Iterable[str], as_json: bool
) -> None:
    """Return once the cluster has accepted the run. Stdout gets the job's id."""
    jobs = Jobs(str(launch.address))
    with submitted(jobs, draft, folder, launch, passed) as name:
        job = follow(jobs, name, sys.stderr.write, until=lambda: has_begun(folder, name))
    if job.has_ended:
        _require_finished(job, folder)
    started = {"job": name, "address": jobs.address, "run": folder.place.url}
    print(json.dumps(started, indent=1) if as_json else name)
    run = shlex.quote(str(folder))
    say(
        f"Progress: switchray status {run}\n"
        f"Messages: switchray logs {run} --follow\n"
        f"Stop:     switchray cancel {run}\n"
        f"Then:     switchray summary {run}"
    )


def run_job(draft: Draft, folder: RunFolder, launch: Launch, passed: Iterable[str]) -> RunFolder:
    """The folder as the job left it."""
    jobs = Jobs(str(launch.address))
    with submitted(jobs, draft, folder, launch, passed) as name:
        say(f"Job {name} on {jobs.address}")
        job = follow(jobs, name, sys.stderr.write)
    _require_finished(job, folder)
    folder = RunFolder(folder.place.location)
    with folder.claim():  # this adds nothing where the job has reached the same server
        track_run(folder, Journal(folder))
    return folder


def _require_finished(job: Job, folder: RunFolder) -> None:
    if job.state == "stopped" or job.exit_code == INTERRUPTED:
        raise typer.Exit(INTERRUPTED)
    if job.exit_code == BAD_INPUT:  # the job has said why
        raise typer.Exit(BAD_INPUT)
    began = has_begun(folder, job.id)
    if began and (job.state == "succeeded" or Journal(folder).says_finished):
        return
    remedy = (
        "Finished fits are safe, and the same command resumes the run."
        if began
        else "Check that switchray's libraries are installed on the cluster's head."
    )
    reason = job.message.partition(", last available logs")[0].strip().splitlines() or [job.state]
    say(f"error: the job {job.id} ended early ({reason[-1]}). {remedy}")
    raise typer.Exit(FITS_FAILED if began else BAD_INPUT)
