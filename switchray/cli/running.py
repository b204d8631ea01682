"""Run an experiment for a command, and say how it went."""

import json
import shlex
from collections.abc import Callable, Sequence

from switchray.cli.print_results import show_run
from switchray.cli.process import despite_closed_pipes, say
from switchray.errors import DONE, FITS_FAILED
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import Plan, make_plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.submit import require_jobs_api, run_folder, run_to_end
from switchray.results.folder import REPORT, RunFolder


@despite_closed_pipes()
def run_experiment(
    draft: Draft,
    out: str | None,
    launch: Launch,
    *,
    new_folder: bool = False,
    as_json: bool = False,
    strict: bool = False,
    detach: bool = False,
    passed: Sequence[str] = (),
    planner: Callable[[Draft], Plan] = make_plan,
) -> int:
    """Plan the draft, run it, print its results, and return the exit status."""
    require_jobs_api(launch, detach, passed)
    plan = planner(draft)
    folder = run_folder(plan, out, launch, new_folder)
    if detach:
        _start_job(draft, folder, launch, passed, as_json)
        return DONE
    folder = run_to_end(draft, plan, folder, launch, passed, lambda run: show_run(run, as_json))
    say(
        f"Report:   {folder.place / REPORT}\n"
        f"Tables:   switchray summary {shlex.quote(str(folder))}\n"
        f"Python:   switchray.load({json.dumps(str(folder), ensure_ascii=False)})\n"
        "Compare:  switchray ui"
    )
    return exit_status(plan, folder, strict)


def exit_status(plan: Plan, folder: RunFolder, strict: bool = False) -> int:
    """FITS_FAILED if one of the plan's fits is missing or failed or, if `strict`, unreliable."""
    bad = {"failed", "unreliable"} if strict else {"failed"}
    for cell in plan.cells:
        statuses = folder.statuses(cell.name)
        if any(statuses.get(label, "failed") in bad for label in cell.data.labels):
            return FITS_FAILED
    return DONE


def _start_job(
    draft: Draft, folder: RunFolder, launch: Launch, passed: Sequence[str], as_json: bool
) -> None:
    from switchray.experiments.jobs.client import start_job

    name = start_job(draft, folder, launch, passed)
    started = {"job": name, "address": str(launch.address).rstrip("/"), "run": folder.place.url}
    print(json.dumps(started, indent=1) if as_json else name)
    run = shlex.quote(str(folder))
    say(
        f"Progress: switchray status {run}\n"
        f"Messages: switchray logs {run} --follow\n"
        f"Stop:     switchray cancel {run}\n"
        f"Then:     switchray summary {run}"
    )
