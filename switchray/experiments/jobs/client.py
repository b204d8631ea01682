"""Hand a run to a cluster's Jobs API, and follow it there."""

import json
import logging
import re
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep

from switchray.cluster.jobs import Job, Jobs, Unreachable
from switchray.cluster.versions import installed_versions
from switchray.errors import BAD_INPUT, INTERRUPTED, FitError, InputError
from switchray.experiments.jobs.bundle import COMMAND, Order, known_places, pack, passed_variables
from switchray.experiments.planning.draft import Draft
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.journal import Journal
from switchray.experiments.running.run import track_run
from switchray.results.disk import ASIDE
from switchray.results.folder import RunFolder

POLL_SECONDS = 1.0
SILENCE_SECONDS = 120.0  # of a cluster, before its job is no longer followed
STOP_SECONDS = 30  # for a driver to release its claim, before Ray kills it
STRANDED_REMEDY = (
    "give --out a URL such as s3://BUCKET/NAME, or an absolute path on a file system that the "
    "cluster shares with this machine"
)

log = logging.getLogger(__name__)


def job_folder(out: str | None) -> RunFolder:
    """The run of a job, which must be at a place that the cluster can reach as well."""
    if out is None or not ("://" in out or Path(out).expanduser().is_absolute()):
        raise InputError(f"The run would be stranded on the cluster's own disk; {STRANDED_REMEDY}.")
    return RunFolder(out)


def start_job(draft: Draft, folder: RunFolder, launch: Launch, passed: Iterable[str]) -> str:
    """Return the job's id once the cluster has taken the run over."""
    jobs = Jobs(str(launch.address))
    with _submitted(jobs, draft, folder, launch, passed) as name:
        job = follow(jobs, name, sys.stderr.write, until=lambda: _has_begun(folder, name))
    if job.has_ended:
        _require_finished(job, folder)
    return name


def run_job(draft: Draft, folder: RunFolder, launch: Launch, passed: Iterable[str]) -> RunFolder:
    """Follow the job to its end, and return the folder as it left it."""
    jobs = Jobs(str(launch.address))
    with _submitted(jobs, draft, folder, launch, passed) as name:
        log.info("Job %s on %s", name, jobs.address)
        job = follow(jobs, name, sys.stderr.write)
    _require_finished(job, folder)
    folder = RunFolder(folder.place.location)
    with folder.claim():  # this adds nothing where the job has reached the same server
        track_run(folder, Journal(folder))
    return folder


def _require_finished(job: Job, folder: RunFolder) -> None:
    if job.state == "stopped" or job.exit_code == INTERRUPTED:
        raise KeyboardInterrupt
    if job.exit_code == BAD_INPUT:
        raise InputError(f"the job {job.id} has ended, for the reason above")
    began = _has_begun(folder, job.id)
    if began and (job.state == "succeeded" or Journal(folder).says_finished):
        return
    reason = job.message.partition(", last available logs")[0].strip().splitlines() or [job.state]
    ended = f"the job {job.id} ended early ({reason[-1]})."
    if began:
        raise FitError(f"{ended} Finished fits are safe, and the same command resumes the run.")
    raise InputError(f"{ended} Check that switchray's libraries are installed on the head.")


@contextmanager
def _submitted(
    jobs: Jobs, draft: Draft, folder: RunFolder, launch: Launch, passed: Iterable[str]
) -> Iterator[str]:
    """The new job's id. An interrupt within the block stops the job."""
    stem = re.sub(r"[^a-z0-9]+", "-", folder.place.path.rpartition("/")[2].lower()).strip("-")
    name = f"{stem[:40] or 'run'}-{secrets.token_hex(3)}"
    handshake = {"versions": installed_versions(), "places": known_places()}
    environment = {
        **passed_variables(passed),
        "SWITCHRAY_JOB": json.dumps(handshake),
        "RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS),
    }
    launch = replace(launch, address=None, job={"address": jobs.address, "id": name})
    order = Order(draft, launch, folder.place.location, probe=f"{ASIDE}{name}")
    try:
        with TemporaryDirectory() as scratch:
            pack(order, archive := Path(scratch, "switchray.zip"))
            (folder.place / order.probe).write(b"")
            jobs.submit(name, COMMAND, archive, environment, folder.place.url)
        yield name
    except KeyboardInterrupt:
        with suppress(InputError):
            stop(jobs, name)
            log.warning("Stopped the job %s. The same command resumes the run.", name)
        raise
    finally:
        with suppress(InputError, OSError):
            (folder.place / order.probe).remove()
            if folder.place.is_local:
                Path(folder.place.path).rmdir()  # if the probe was all that it held


def follow(
    jobs: Jobs, name: str, write: Callable[[str], object], until: Callable[[], bool] = lambda: False
) -> Job:
    """Pass on what a job prints, until it ends or the condition holds."""
    written, heard = 0, monotonic()
    while True:
        try:
            job = jobs.job(name)
            text = jobs.output(name) if job.state != "pending" else ""
        except Unreachable as error:
            if monotonic() - heard > SILENCE_SECONDS:
                raise Unreachable(f"{error} The job {name} may still be running.") from None
        else:
            if len(text) > written:
                write(text[written:])
            written, heard = max(written, len(text)), monotonic()
            if job.has_ended or until():
                return job
        sleep(POLL_SECONDS)


def stop(jobs: Jobs, name: str) -> None:
    """Stop a job, and return once it has ended."""
    jobs.stop(name)
    follow(jobs, name, lambda text: None)


def _has_begun(folder: RunFolder, name: str) -> bool:
    """Whether the job has passed its checks and taken the run over."""
    now = RunFolder(folder.place.location)
    return now.exists() and now.manifest.launch.get("job", {}).get("id") == name
