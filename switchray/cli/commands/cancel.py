"""`switchray cancel`."""

from switchray.cli import options
from switchray.cli.process import say

_WAIT_SECONDS = 90


def cancel(target: options.RunOrJob, address: options.JobsAddress = None) -> None:
    """Stop a run or a job. Its finished fits are kept, and its command resumes it.

    \b
    Example:
      switchray cancel runs/my-study
    """
    from switchray.cli.target import find_target
    from switchray.experiments.jobs.client import stop
    from switchray.experiments.running.state import ask_to_stop, has_stopped
    from switchray.results.folder import RunFolder

    found = find_target(target, address)
    if isinstance(found, RunFolder):
        if not ask_to_stop(found):
            say(f"{found} is not running.")
        elif has_stopped(found, within=_WAIT_SECONDS):
            say(f"Stopped {found}.")
        else:
            say(f"{found} has been asked to stop, and will once its present fit ends.")
    elif found.job(target).has_ended:
        say(f"The job {target} is not running.")
    else:
        stop(found, target)
        say(f"Stopped the job {target}.")
