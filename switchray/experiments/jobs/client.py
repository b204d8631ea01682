"""Hand a run to a cluster's Jobs API, and follow it there."""

import json
import logging
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep

from switchray.cluster.jobs import Job, Jobs, Unreachable
from switchray.cluster.versions import installed_versions
from switchray.errors import InputError
from switchray.experiments.jobs.bundle import COMMAND, Order, known_places, pack, passed_variables
from switchray.experiments.planning.draft import Draft
from switchray.experiments.running.driver import Launch
from switchray.results.disk import ASIDE
from switchray.results.folder import RunFolder

POLL_SECONDS = 1.0
SILENCE_SECONDS = 120.0  # of a cluster, before its job is no longer followed
STOP_SECONDS = 30
STRANDED_REMEDY = (
    "give --out a URL such as s3://BUCKET/NAME, or an absolute path on a file system that the "
    "cluster shares with this machine"
)

log = logging.getLogger(__name__)


def job_folder(out: str | None) -> RunFolder:
    if out is None or not ("://" in out or Path(out).expanduser().is_absolute()):
        raise InputError(f"The run would be stranded on the cluster's own disk; {STRANDED_REMEDY}.")
    return RunFolder(out)


@contextmanager
def submitted(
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
    """Return once the job has ended."""
    jobs.stop(name)
    follow(jobs, name, lambda text: None)


def has_begun(folder: RunFolder, name: str) -> bool:
    """Whether the job has passed its checks and taken the run over."""
    now = RunFolder(folder.place.location)
    return now.exists() and now.manifest.launch.get("job", {}).get("id") == name
