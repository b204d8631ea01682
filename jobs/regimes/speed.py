"""CPU time of `mle` with standard errors, from one start, in dynr's scheme.

python -m jobs.regimes.speed DATA [cache | plain | growth ...]

`cache` fits in two processes that share an empty compilation cache, `plain` compares with NumPy
and SciPy, and `growth` goes from 10 to 100 subjects. Linux only.
"""

import json
import sys
from tempfile import TemporaryDirectory

import jax
import numpy as np
import pandas as pd

from jobs.regimes import plain
from jobs.regimes.problems import PROBLEMS, start_values
from jobs.speed.process import report, run, timed
from switchray.likelihood.problem import Problem

OPTIONS = {"solver": "dynr", "starts": 1, "predictions": "none"}


def one_process(data: str, number: str) -> None:
    events: list[str] = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    reference = PROBLEMS[int(number)]
    table = reference.table(data)
    fits, seconds = zip(
        *(timed(lambda: reference.fit(table, **OPTIONS)) for _ in range(4)), strict=True
    )
    report(
        first_fit=round(seconds[0], 2),
        later_fits=round(np.median(seconds[1:]), 3),
        deviance=round(fits[-1].metrics["deviance"], 4),
        found_in_cache=sum(event.endswith("cache_hits") for event in events),
        added_to_cache=sum(event.endswith("cache_misses") for event in events),
    )


def cache(data: str) -> None:
    for number in "12":
        with TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "jobs.regimes.speed", data, "--one", number]
            for process in ("first", "second"):
                output = run(command, {"SWITCHRAY_CACHE": folder}).output.splitlines()[-1]
                print(f"problem {number}, {process} process:", json.loads(output), flush=True)


def against_plain(data: str) -> None:
    for number in (1, 2):
        reference = PROBLEMS[number]
        table, start = reference.table(data), start_values(reference.model)
        reference.fit(table, **OPTIONS)
        fit, ours = timed(lambda r=reference, t=table: r.fit(t, **OPTIONS))
        (deviance, errors), theirs = timed(lambda t=table, s=start: plain.fit(t, s))
        apart = np.max(np.abs(errors / [each.sd for each in fit.estimates] - 1))
        print(
            f"problem {number}: {ours:.3f} s against {theirs:.1f} s, {theirs / ours:.0f} times; "
            f"-2LL {fit.metrics['deviance']:.3f} and {deviance:.3f}; errors within {apart:.1%}",
            flush=True,
        )


def growth(data: str) -> None:
    """The file has 50 subjects, so 100 are these twice."""
    reference = PROBLEMS[2]
    fifty = pd.read_csv(f"{data}/dynr/{reference.data_file}")
    hundred = pd.concat([fifty, fifty.assign(id=fifty["id"] + 50)])
    for subjects in (10, 30, 100):
        table = hundred[hundred["id"] <= subjects]
        problem = Problem(reference.model, reference.dataset(table), "dynr")
        calls = [
            timed(lambda p=problem: p.value_and_gradient(reference.point[None])) for _ in range(8)
        ]
        gradient = np.median([seconds for _, seconds in calls])
        reference.fit(table, **OPTIONS, max_evaluations=1)  # compiles what is left
        fit, seconds = timed(lambda t=table: reference.fit(t, **OPTIONS))
        print(
            f"{subjects} subjects: gradient {1e3 * gradient:.1f} ms, fit {seconds:.2f} s, "
            f"{seconds / subjects:.3f} s a subject, {fit.status}",
            flush=True,
        )


def main(data: str, *parts: str) -> None:
    if parts[:1] == ("--one",):
        return one_process(data, parts[1])
    studies = {"cache": cache, "plain": against_plain, "growth": growth}
    for part in parts or studies:
        studies[part](data)


if __name__ == "__main__":
    main(*sys.argv[1:])
