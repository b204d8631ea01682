"""`switchray ui`."""

import os
import socket
import subprocess
import sys
from typing import Annotated

import typer

from switchray.errors import InputError


def ui(port: Annotated[int, typer.Option(min=1, max=65535, help="The local port.")] = 5000) -> None:
    """Compare runs in MLflow's web interface, served to this computer only.

    It shows MLFLOW_TRACKING_URI, or else the file mlflow.db in this folder.

    \b
    Example:
      switchray ui --port 5001
    """
    from switchray.results.tracking.server import TrackingServer, quiet_environment
    from switchray.results.tracking.sync import end_expired_runs

    server = TrackingServer.configured()
    if server.is_remote:
        print(f"Runs are tracked on a server that has its own interface: open {server}")
        return
    if server.file is not None and not server.file.exists():
        raise InputError(
            f"{server.file}: no such file; give this command in the folder where you ran "
            "`switchray submit`, or create the file with `switchray sync RUN`"
        )
    _require_free(port)
    end_expired_runs(server)
    link = f"http://127.0.0.1:{port}{server.landing_page()}"
    print(f"Open this in a few seconds; Ctrl-C stops it.\n{link}", flush=True)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", server.uri]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--uvicorn-opts=--no-access-log"]
    quiet = quiet_environment() | {"PYTHONWARNINGS": "ignore", "MLFLOW_ENABLE_AI_GATEWAY": "false"}
    if os.name == "nt":  # where `execve` starts a second process, and quotes no path
        raise typer.Exit(subprocess.call(command, env=quiet | os.environ))
    os.execve(sys.executable, command, quiet | os.environ)


def _require_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0).lower()
        raise InputError(f"--port {port}: {reason}; choose another port") from None
