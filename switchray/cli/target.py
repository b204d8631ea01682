"""What `status`, `logs` and `cancel` act on: a run's folder, or a job on a cluster."""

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
    if "/" not in name and address:
        return jobs_at(address)
    raise InputError(
        f"{folder}: no run is there; give a folder that `fit` or `submit` wrote, such as "
        "runs/NAME, or a job's id with --address http://HEAD:8265"
    )


def jobs_at(address: str | None) -> Jobs:
    if not address or not address.startswith(("http://", "https://")):
        raise InputError(
            "Give a run's folder, or the Jobs API of a cluster: --address http://HEAD:8265"
        )
    return Jobs(address)
