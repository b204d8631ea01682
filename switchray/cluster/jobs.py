"""A cluster's Jobs API, with its failures put in words."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from switchray.cluster.address import refusal, require_listener
from switchray.cluster.environment import QUIET, changed_environment, escaped_for_ray
from switchray.errors import InputError

# Seconds to connect, and then to be answered. Ray's client would wait for ever.
TIMEOUT = (10, 300)
_RUN_KEY = "switchray.run"


class Unreachable(InputError):
    """The cluster does not answer, perhaps only for now."""


@dataclass(frozen=True)
class Job:
    """A job as its cluster last described it."""

    id: str
    state: str  # pending, running, stopped, succeeded or failed
    run: str | None  # the URL of its run; None for a job that is not switchray's
    exit_code: int | None
    message: str

    @property
    def has_ended(self) -> bool:
        """Whether it has stopped, succeeded or failed."""
        return self.state not in ("pending", "running")


class Jobs:
    """A client of the Jobs API at one address."""

    def __init__(self, address: str) -> None:
        self.address = address.rstrip("/")
        require_listener(self.address)  # or a missing token would be blamed
        # Ray would let these two override the address that was asked for.
        with changed_environment(QUIET | {"RAY_ADDRESS": "", "RAY_API_SERVER_ADDRESS": ""}):
            from ray.job_submission import JobSubmissionClient

            class Client(JobSubmissionClient):
                def _do_request(self, *arguments: Any, **options: Any) -> Any:
                    return super()._do_request(*arguments, **{"timeout": TIMEOUT, **options})

            logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
            with self._explained():
                self._client = Client(self.address)

    def submit(
        self, name: str, command: str, archive: Path, environment: Mapping[str, str], run: str
    ) -> None:
        """Run a command in an unpacked copy of a zip archive, which its actors get as well."""
        with self._explained():
            self._client.submit_job(
                entrypoint=command,
                submission_id=name,
                runtime_env={"working_dir": str(archive), "env_vars": escaped_for_ray(environment)},
                metadata={_RUN_KEY: run},
            )

    def job(self, name: str) -> Job:
        """The job with this id; InputError if there is none."""
        with self._explained():
            try:
                return _job(self._client.get_job_info(name))
            except RuntimeError as error:
                if "code 404" not in str(error):
                    raise
        raise InputError(
            f"`{name}` is neither a run's folder nor a job on {self.address}; "
            f"`switchray status --address {self.address}` lists the jobs"
        )

    def listed(self) -> list[Job]:
        """switchray's jobs, the oldest first."""
        with self._explained():
            found = sorted(self._client.list_jobs(), key=lambda info: info.start_time or 0)
        return [job for job in map(_job, found) if job.run is not None]

    def output(self, name: str) -> str:
        """All that the job has printed, without Ray's account of setting it up."""
        with self._explained():
            text: str = self._client.get_job_logs(name)
        return text.partition(f"Running entrypoint for job {name}")[2].partition("\n")[2]

    def stop(self, name: str) -> None:
        """Ask a job to stop, without waiting for it."""
        with self._explained():
            self._client.stop_job(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from ray.exceptions import AuthenticationError

        try:
            yield
        except AuthenticationError:
            raise refusal(self.address) from None
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            reason = (str(error).strip() or repr(error)).splitlines()[-1][:200]
            raise Unreachable(
                f"No answer from a Jobs API at {self.address} ({reason}). Check that the cluster "
                "is up and that its dashboard, port 8265 by default, is reachable from here."
            ) from None


def _job(info: Any) -> Job:
    return Job(
        id=info.submission_id,
        state=info.status.value.lower(),
        run=(info.metadata or {}).get(_RUN_KEY),
        exit_code=info.driver_exit_code,
        message=info.message or "",
    )
