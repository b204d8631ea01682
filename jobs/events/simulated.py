"""Run a study of the event-count methods on simulated data, and print its figures.

python -m jobs.events.simulated STUDY [KEY=VALUE ...] [--out FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jobs.events.runs import show, submit
from switchray.studies.recovery import recovery_metrics

STUDIES = ("simulation_study", "wide_gaps", "rare_reactions", "switching")


def print_figures(summary: pd.DataFrame, fits: pd.DataFrame) -> None:
    design = [key for key in ("intervals", "every") if key in summary]
    cell = [*design, "method"]

    def by_method(values: pd.Series) -> pd.DataFrame | pd.Series:
        return values.unstack(sort=False) if design else values

    by_cell = fits.assign(ok=fits["status"] == "ok").groupby(cell, sort=False)
    show("Median KL", by_method(by_cell["kl"].median()))
    show("Share with status ok", by_method(by_cell["ok"].mean()))
    show("Median seconds", by_method(by_cell["seconds"].median()))

    summary = summary.assign(error=np.log(summary["estimate"] / summary["truth"]))
    errors = summary.groupby([*cell, "parameter"], sort=False)["error"]
    show("Median error of the log rates", errors.median().unstack(sort=False))
    show("Median absolute error", errors.agg(lambda e: e.abs().median()).unstack(sort=False))
    recovery = summary.groupby(cell, sort=False).apply(recovery_metrics).apply(pd.Series)
    for measure in ("rmse", "coverage"):
        show(measure, recovery.filter(like=f"{measure}/"))
    print(f"\n{len(fits):,} fits, {(fits['status'] == 'failed').sum()} failed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("settings", nargs="*", help="as for `switchray submit`")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    print_figures(*submit(given.study, given.out or Path("runs", given.study), given.settings))


if __name__ == "__main__":
    main()
