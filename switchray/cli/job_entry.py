"""What a cluster runs for `switchray submit --address http://...`.

Only the standard library is imported until the cluster's versions are known to be right.
"""

import json
import os
import sys
from dataclasses import replace

from switchray.cli.process import command_process
from switchray.cluster.versions import installed_versions, require_same_versions
from switchray.errors import InputError


def main() -> int:
    """Run the order that came with the job, and return the command's exit status."""
    client = json.loads(os.environ["SWITCHRAY_JOB"])
    place = f"The cluster ({sys.executable})"
    require_same_versions(client["versions"], installed_versions(), place)
    os.environ.update(client["places"] | os.environ)
    return _run()


def _run() -> int:
    from switchray.cli.running import exit_status
    from switchray.experiments.jobs.bundle import unpack
    from switchray.experiments.jobs.client import STRANDED_REMEDY
    from switchray.experiments.planning.plan import make_plan
    from switchray.experiments.running.run import run_plan
    from switchray.results.disk import StorageError
    from switchray.results.folder import RunFolder

    order = unpack()
    try:
        folder = RunFolder(order.out)
        is_shared = order.probe in folder.place.sizes()
    except StorageError as error:
        raise InputError(
            f"On the cluster: {error}. Set the credentials on its head, or pass them along, as "
            "in `--env AWS_ACCESS_KEY_ID --env AWS_SECRET_ACCESS_KEY`."
        ) from None
    if not is_shared:
        raise InputError(
            f"{order.out} is another place on the cluster than it is here, so the run would be "
            f"stranded there; {STRANDED_REMEDY}."
        )
    # Without a server, MLflow's file would be stranded too; the client keeps that record.
    track = bool(os.environ.get("MLFLOW_TRACKING_URI"))
    plan = make_plan(order.draft)
    run_plan(plan, folder, replace(order.launch, address=os.environ["RAY_ADDRESS"], track=track))
    return exit_status(plan, folder)


if __name__ == "__main__":
    with command_process():
        sys.exit(main())
