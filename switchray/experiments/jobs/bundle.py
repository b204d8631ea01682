"""What a job takes to its cluster: this package, the experiment, and the local files it names."""

from __future__ import annotations

import os
import pickle
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path, PurePath
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from switchray.cluster.connection import PACKAGE
from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.files import Files
from switchray.experiments.running.driver import Launch

ORDER = "order.pickle"
# The `python` on the head's PATH need not be the one that runs Ray. The job's supervisor is that
# one, and it imports this module from the bundle as it starts.
_SITECUSTOMIZE = "import os, sys\nos.environ['SWITCHRAY_PYTHON'] = sys.executable\n"
COMMAND = 'exec "${SWITCHRAY_PYTHON:-python}" -m switchray.cli.job_entry'
MAX_BYTES = 100_000_000  # what Ray's dashboard accepts in one request
# Where things are, but never a credential: whoever may list the jobs can read their settings.
_PLACES = (
    "MLFLOW_TRACKING_URI",
    "MLFLOW_S3_ENDPOINT_URL",
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "FSSPEC_S3_ENDPOINT_URL",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
)


@dataclass(frozen=True)
class Order:
    """What a job is to run, and where its run goes."""

    draft: Draft
    launch: Launch
    out: str
    probe: str  # a file in `out` that the job must find, or else its `out` is another place


class _PortablePickler(pickle.Pickler):
    """Writes each path as a plain `Path`, since a `WindowsPath` cannot be made on Linux."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


def pack(order: Order, archive: Path) -> None:
    """Write the zip archive. The draft must have been planned, to know its files."""
    used = order.draft.files.used
    copies = {name: f"inputs/{i}/{path.name}" for i, (name, path) in enumerate(used.items())}
    replaced = {**order.draft.files.replaced, **{n: Path(c) for n, c in copies.items()}}
    draft = replace(order.draft, files=Files(replaced=replaced))
    _PortablePickler(pickled := BytesIO()).dump(replace(order, draft=draft))
    with ZipFile(archive, "w", ZIP_DEFLATED, strict_timestamps=False) as bundle:
        bundle.writestr(ORDER, pickled.getvalue())
        bundle.writestr("sitecustomize.py", _SITECUSTOMIZE)
        for name, copy in copies.items():
            bundle.write(used[name], copy)
        for file in sorted(PACKAGE.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                bundle.write(file, file.relative_to(PACKAGE.parent))
    if archive.stat().st_size > MAX_BYTES:
        largest = max(used.values(), key=lambda path: path.stat().st_size, default="data")
        raise InputError(
            f"{largest}: a job can take along at most {MAX_BYTES // 10**6} MB, compressed; put "
            "the file where the cluster can read it, and name it by its URL, such as s3://..."
        )


def unpack() -> Order:
    """The order in the job's working folder, which holds what `pack` wrote."""
    order: Order = pickle.loads(Path(ORDER).read_bytes())
    return order


def known_places() -> dict[str, str]:
    """This machine's addresses of MLflow and the object store, for a cluster that has none."""
    found = {name: os.environ.get(name, "") for name in _PLACES}
    if not found["MLFLOW_TRACKING_URI"].startswith(("http://", "https://")):
        del found["MLFLOW_TRACKING_URI"]  # a file here would be stranded there
    return {name: value for name, value in found.items() if value and "@" not in value}


def passed_variables(assignments: Iterable[str]) -> dict[str, str]:
    """The variables of --env: NAME, which takes this machine's value, or NAME=VALUE."""
    passed = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not re.fullmatch(r"[A-Za-z_]\w*", name) or not (equals or name in os.environ):
            raise InputError(f"--env {name}: no such variable is set here; write NAME=VALUE")
        passed[name] = value if equals else os.environ[name]
    return passed
