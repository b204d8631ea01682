"""MLflow as a view of a run folder: a parent run, and a child run for each cell that has fits.

A record says RUNNING only with a lease, which is renewed while the driver lives. Where a whole
machine dies, the lease runs out, and the next process to look marks the record as KILLED.
"""

from __future__ import annotations

import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from filelock import FileLock
from sqlalchemy import NullPool, create_engine

from switchray.errors import without_secrets
from switchray.results.disk import Place
from switchray.results.folder import FILES, RunFolder
from switchray.results.parts import contents_digest
from switchray.results.tracking.metrics import (
    as_parameters,
    cell_metrics,
    cell_parameters,
    status_metrics,
)
from switchray.results.tracking.server import TrackingServer, quiet_environment

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

Files = Iterable[tuple[str, bytes]]
CellFiles = Callable[[RunFolder, str | None], Files]

_RUN, _CELL, _UPLOADED = "switchray.run", "switchray.cell", "switchray.uploaded"
_LEASE = "switchray.running_until"  # on a parent, in seconds since 1970
_ARTIFACTS = "mlartifacts"  # beside a SQLite file, or else beside the run
_OF_RUNS = {"mlflow.experimentKind": "custom_model_development"}  # as opposed to traces
_LOCK_SECONDS = 300  # another run may be uploading the plots of many cells


class TrackingError(RuntimeError):
    """MLflow could not be brought up to date. The run itself is unharmed."""


def sync(
    folder: RunFolder, artifacts: CellFiles | None = None, running_for: float | None = None
) -> str:
    """Make MLflow agree with the folder, adding only what it lacks; returns where it is.

    `artifacts` gives a cell's plots, or for None the whole run's. Without it, no file is uploaded.
    What is unfinished counts as running for `running_for` seconds, and without that as killed.
    """
    server = TrackingServer.configured()
    try:
        name = server.experiment_name(folder.manifest.name)
        with _connection(server) as client:
            experiment = _experiment(client, name, _artifact_location(server, folder))
            view = _View(client, experiment, folder, running_for)
            runs = _record(view, folder)
            _end_expired(client, [experiment])
            if artifacts:  # last, so that a store that refuses them costs no metric
                _upload(view, folder, runs, artifacts)
    except Exception as error:  # MLflow passes on whatever its database or HTTP library raises
        reason = without_secrets(str(error).strip().partition("\n")[0])[:300]
        remedy = "; install switchray[s3]" if "boto3" in reason else ""
        raise TrackingError(
            f"MLflow at {server} was not updated ({reason}{remedy}). The fits are safe; "
            f"`switchray sync {folder}` records them later."
        ) from error
    return str(server)


def end_expired_runs(server: TrackingServer) -> None:
    """Mark as killed each record, in any experiment, whose lease has run out."""
    with suppress(Exception), _connection(server) as client:  # MLflow's server will say why
        _end_expired(client, [each.experiment_id for each in client.search_experiments()])


def import_mlflow() -> None:
    """Import MLflow, which takes seconds, with its telemetry and its messages off."""
    os.environ.update(quiet_environment() | os.environ)
    import mlflow  # noqa: F401


def _record(view: _View, folder: RunFolder) -> dict[str, Run]:
    """Log settings and metrics. Returns each cell's MLflow run, and under "" their parent."""
    manifest, tables, calibration = folder.manifest, folder.tables(), folder.calibration()
    parent = view.run(manifest.name, {_CELL: "", _LEASE: view.lease})
    runs, ends = {"": parent}, []
    for cell in manifest.cells:
        if entries := folder.entries(cell.name).values():
            tags = {_CELL: cell.name, "mlflow.parentRunId": parent.info.run_id}
            runs[cell.name] = view.run(cell.name, tags)
            ends.append(max(entry.committed for entry in entries))
            metrics = cell_metrics(cell, tables.of(cell=cell.name), calibration)
            view.log(runs[cell.name], cell_parameters(cell), metrics, ends[-1])
    expected = sum(len(cell.datasets) for cell in manifest.cells)
    settings = as_parameters({"seed": manifest.experiment.get("seed"), **manifest.versions})
    metrics = status_metrics(tables.fits, expected)
    view.log(parent, settings, metrics, max(ends, default=time.time()))
    return runs


def _upload(view: _View, folder: RunFolder, runs: Mapping[str, Run], artifacts: CellFiles) -> None:
    tested = 0 if (calibration := folder.calibration()) is None else len(calibration)
    for cell in filter(None, runs):
        contents = contents_digest(folder.entries(cell).values())
        view.upload(runs[cell], f"{contents} {tested}", artifacts(folder, cell))
    files = {name: content for name in FILES if (content := (folder.place / name).read())}
    contents = f"{zlib.crc32(b''.join(files.values())):08x}"
    view.upload(runs[""], contents, chain(files.items(), artifacts(folder, None)))


def _end_expired(client: MlflowClient, experiments: list[str]) -> None:
    query = f"attributes.status = 'RUNNING' and tags.`{_RUN}` != ''"
    running = list(_search(client, experiments, query))
    leases = {
        run.data.tags[_RUN]: run.data.tags[_LEASE] for run in running if _LEASE in run.data.tags
    }
    for run in running:
        if (end := float(leases.get(run.data.tags[_RUN], "inf"))) < time.time():
            client.set_terminated(run.info.run_id, "KILLED", int(end * 1000))


def _search(client: MlflowClient, experiments: list[str], query: str) -> Iterator[Run]:
    token = None
    while True:
        page = client.search_runs(experiments, query, page_token=token)
        yield from page
        if not (token := page.token):
            return


class _View:
    """The MLflow runs of one run folder, which their tags identify."""

    def __init__(
        self, client: MlflowClient, experiment: str, folder: RunFolder, running_for: float | None
    ) -> None:
        self.lease = "" if running_for is None else f"{time.time() + running_for:.0f}"
        self._client, self._experiment = client, experiment
        self._tags = {_RUN: folder.manifest.id, "switchray.folder": folder.place.url}
        self._started = int(datetime.fromisoformat(folder.manifest.created).timestamp() * 1000)
        found = _search(
            client, [experiment], f"tags.`{_RUN}` = '{int(folder.manifest.id, 16):032x}'"
        )
        self._runs = {run.data.tags.get(_CELL, ""): run for run in found}

    def run(self, name: str, tags: Mapping[str, str]) -> Run:
        """The run with these tags, created if it is missing."""
        run = self._runs.get(tags[_CELL])
        tags = {**self._tags, **{key: value for key, value in tags.items() if value}}
        if run is None:
            return self._client.create_run(self._experiment, self._started, tags, run_name=name)
        for key, value in tags.items():
            if run.data.tags.get(key) != value:
                self._client.set_tag(run.info.run_id, key, value)
        return run

    def log(
        self, run: Run, parameters: Mapping[str, str], metrics: Mapping[str, float], end: float
    ) -> None:
        """Log what is new, and set the status. `end` is in seconds since 1970."""
        from mlflow.entities import Metric, Param

        now = int(time.time() * 1000)
        known, held = run.data.params, run.data.metrics
        changed = [Metric(key, x, now, 0) for key, x in metrics.items() if held.get(key) != x]
        new = [Param(key, text) for key, text in parameters.items() if key not in known]
        if changed or new:
            self._client.log_batch(run.info.run_id, metrics=changed, params=new)
        if (status := _status(metrics, is_running=bool(self.lease))) != run.info.status:
            self._client.set_terminated(run.info.run_id, status, int(end * 1000))

    def upload(self, run: Run, contents: str, files: Files) -> None:
        """`files` is not even iterated if these contents were uploaded before."""
        if run.data.tags.get(_UPLOADED) == contents:
            return
        with TemporaryDirectory() as folder:
            for name, content in files:
                Path(folder, name).write_bytes(content)
            self._client.log_artifacts(run.info.run_id, folder)
        self._client.set_tag(run.info.run_id, _UPLOADED, contents)


def _status(metrics: Mapping[str, float], is_running: bool) -> str:
    answered = metrics["fits/ok"] + metrics["fits/unreliable"]
    if answered + metrics["fits/failed"] < metrics["fits/expected"]:
        return "RUNNING" if is_running else "KILLED"
    return "FINISHED" if answered else "FAILED"


def _artifact_location(server: TrackingServer, folder: RunFolder) -> str | None:
    """A server chooses for itself. With a bare database, MLflow would take `./mlruns`."""
    if server.file:
        return (server.file.parent / _ARTIFACTS).as_uri()
    if not server.is_database:
        return None
    if folder.place.is_local:
        return (Path(folder.place.path).parent / _ARTIFACTS).as_uri()
    scheme, _, path = folder.place.url.partition("://")
    return f"{scheme}://{path.rpartition('/')[0] or path}/{_ARTIFACTS}"


def _experiment(client: MlflowClient, wanted: str, location: str | None) -> str:
    from mlflow.exceptions import MlflowException

    name, number = wanted, 1
    while True:
        if (found := client.get_experiment_by_name(name)) is None:
            try:
                return client.create_experiment(name, location, tags=_OF_RUNS)
            except MlflowException:  # another run may have created it just now
                if (found := client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage == "active":
            return str(found.experiment_id)
        number += 1  # a deleted experiment keeps its name
        name = f"{wanted} ({number})"


@contextmanager
def _connection(server: TrackingServer) -> Iterator[MlflowClient]:
    import_mlflow()
    from mlflow import MlflowClient

    if server.file is None:
        _require_database(server)
        yield MlflowClient(server.uri)
        return
    # MLflow does not keep two processes from setting up one SQLite file at once.
    with FileLock(server.file.parent / _ARTIFACTS / ".lock", timeout=_LOCK_SECONDS):
        if not server.file.exists():
            # Set up aside: MLflow cannot open a database whose setting up was interrupted.
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                MlflowClient(TrackingServer.in_file(Path(folder, "new.db")).uri)
                Place.at(server.file).write(Path(folder, "new.db").read_bytes())
        _require_database(server)
        yield MlflowClient(server.uri)


def _require_database(server: TrackingServer) -> None:
    """Fail at once where MLflow would go on trying for minutes."""
    if server.is_database:
        create_engine(server.uri, poolclass=NullPool).connect().close()
