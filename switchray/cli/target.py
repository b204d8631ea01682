"""What `status`, `logs` and `cancel` act on: a run's folder, or a job on a cluster."""

from switchray.cluster.address import is_jobs_api
from switchray.cluster.jobs import Jobs
from switchray.errors import InputError
from switchray.results.folder import RunFolder


def find_target(name: str, address: str | None) -> RunFolder | Jobs:
    """The run of this name, or else the cluster on which to look for a job.

    The address that a run has recorded is never used: Ray's token would be sent to it.
    """
    folder = RunFolder(name)
    if folder.exists():
        return folder
    if "/" not in name and address and is_jobs_api(address):
        return Jobs(address)
    raise InputError(
        f"{folder}: no run is there; give a folder that `fit` or `submit` wrote, such as "
        "runs/NAME, or a job's id with --address http://HEAD:8265"
    )
