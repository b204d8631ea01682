"""MLflow as a view of a run folder: a parent run, and a child run for each cell."""

from __future__ import annotations

import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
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
_ARTIFACTS = "mlartifacts"  # beside a SQLite file
_OF_RUNS = {"mlflow.experimentKind": "custom_model_development"}  # as opposed to traces
_LOCK_SECONDS = 300


class TrackingError(RuntimeError):
    """MLflow could not be brought up to date. The run itself is unharmed."""


def sync(folder: RunFolder, artifacts: CellFiles | None = None) -> str:
    """Make MLflow agree with the folder, adding only what it lacks; returns where it is.

    `artifacts` gives a cell's plots, or for None the whole run's. Without it, no file is uploaded.
    """
    server = TrackingServer.configured()
    try:
        with _connection(server) as client:
            _record(_View(client, _experiment(client, server, folder), folder), folder, artifacts)
    except Exception as error:  # MLflow passes on whatever its database or HTTP library raises
        reason = without_secrets(str(error).strip().partition("\n")[0])[:300]
        raise TrackingError(
            f"MLflow at {server} was not updated ({reason}). The fits are safe; "
            f"`switchray sync {folder}` records them later."
        ) from error
    return str(server)


def _record(view: _View, folder: RunFolder, artifacts: CellFiles | None) -> None:
    manifest, tables, calibration = folder.manifest, folder.tables(), folder.calibration()
    tested = 0 if calibration is None else len(calibration)
    parent = view.run(manifest.name, {_CELL: ""})
    ends: list[float] = []
    for cell in manifest.cells:
        own = tables.of(cell=cell.name)
        child = view.run(cell.name, {_CELL: cell.name, "mlflow.parentRunId": parent.info.run_id})
        entries = folder.entries(cell.name).values()
        ends.append(max((entry.committed for entry in entries), default=time.time()))
        view.log(child, cell_parameters(cell), cell_metrics(cell, own, calibration), ends[-1])
        if artifacts and len(own.fits):
            contents = contents_digest(entries)
            view.upload(child, f"{contents} {tested}", artifacts(folder, cell.name))
    expected = sum(len(cell.datasets) for cell in manifest.cells)
    settings = {"seed": manifest.experiment.get("seed"), **manifest.versions}
    view.log(parent, as_parameters(settings), status_metrics(tables.fits, expected), max(ends))
    if artifacts:
        files = {name: content for name in FILES if (content := (folder.place / name).read())}
        contents = f"{zlib.crc32(b''.join(files.values())):08x}"
        view.upload(parent, contents, chain(files.items(), artifacts(folder, None)))


class _View:
    """The MLflow runs of one run folder, which their tags identify."""

    def __init__(self, client: MlflowClient, experiment: str, folder: RunFolder) -> None:
        self._client, self._experiment = client, experiment
        self._tags = {_RUN: folder.manifest.id, "switchray.folder": folder.place.url}
        self._started = int(datetime.fromisoformat(folder.manifest.created).timestamp() * 1000)
        self._runs = {run.data.tags.get(_CELL, ""): run for run in self._search()}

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
        from mlflow.entities import Metric, Param

        now = int(time.time() * 1000)
        known, held = run.data.params, run.data.metrics
        self._client.log_batch(
            run.info.run_id,
            metrics=[Metric(key, x, now, 0) for key, x in metrics.items() if held.get(key) != x],
            params=[Param(key, text) for key, text in parameters.items() if key not in known],
        )
        if (status := _status(metrics)) != run.info.status:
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

    def _search(self) -> Iterator[Run]:
        query, token = f"tags.`{_RUN}` = '{int(self._tags[_RUN], 16):032x}'", None
        while True:
            page = self._client.search_runs([self._experiment], query, page_token=token)
            yield from page
            if not (token := page.token):
                return


def _status(metrics: Mapping[str, float]) -> str:
    answered = metrics["fits/ok"] + metrics["fits/unreliable"]
    if answered + metrics["fits/failed"] < metrics["fits/expected"]:
        return "RUNNING"
    return "FINISHED" if answered else "FAILED"


def _experiment(client: MlflowClient, server: TrackingServer, folder: RunFolder) -> str:
    from mlflow.exceptions import MlflowException

    # MLflow's default would be `mlruns` in whatever folder the command was given.
    location = (server.file.parent / _ARTIFACTS).as_uri() if server.file else None
    name, number = folder.manifest.name, 1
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
        name = f"{folder.manifest.name} ({number})"


@contextmanager
def _connection(server: TrackingServer) -> Iterator[MlflowClient]:
    os.environ.update(quiet_environment() | os.environ)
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
