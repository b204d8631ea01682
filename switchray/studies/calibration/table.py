"""From a cell's ranks to its rows of `calibration.csv`, and to one sentence."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from switchray.methods.result import Status
from switchray.studies.calibration.quantities import LOG_LIKELIHOOD
from switchray.studies.calibration.uniformity import level_for_each, p_value
from switchray.studies.calibration.verdict import faults, likelihood_fault

LEVEL = 0.01  # the chance that a correct sampler fails on any quantity
OK = "ok"
MOST_FAILED = 0.05  # the share of failed fits beyond which the others prove nothing
FEWEST = 20  # datasets; with fewer, passing means nothing
FEW = 100  # datasets; with fewer, a posterior 30% too narrow often passes


def calibration_table(ranks: pd.DataFrame, statuses: Sequence[Status]) -> pd.DataFrame:
    """Test each quantity's ranks for uniformity, and give a row for each.

    Unreliable fits are ranked like the rest. Failed ones have no draws, and are counted.
    """
    counts = {status: list(statuses).count(status) for status in ("unreliable", "failed")}
    doubt = f"inconclusive: {counts['failed']} of {len(statuses)} fits failed"
    if ranks.empty:
        doubt = doubt if counts["failed"] else "inconclusive: no draws to rank"
        row = {"parameter": "", "p_value": nan, "coverage": nan, "verdict": doubt}
        return pd.DataFrame([row | {"contraction": nan, "datasets": 0, **counts, "level": LEVEL}])
    level = level_for_each(LEVEL, ranks["parameter"].nunique())
    passing = OK if len(statuses) >= FEWEST else f"inconclusive: fewer than {FEWEST} datasets"
    passing = passing if counts["failed"] <= MOST_FAILED * len(statuses) else doubt
    rows = [
        _row(str(name), own, level, passing) | counts | {"level": level}
        for name, own in ranks.groupby("parameter", sort=False)
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: row["parameter"] == LOG_LIKELIHOOD))


def conclusion(table: pd.DataFrame) -> str:
    """The end of a sentence that begins with `Calibration`: it passes, fails or is inconclusive."""
    datasets, unreliable, failed = table[["datasets", "unreliable", "failed"]].max()
    off = table[table["p_value"] <= table["level"]]
    if len(off):
        named = [f"{row.parameter}: {row.verdict}" for row in off.head(8).itertuples()]
        said = f"fails on {datasets} datasets ({'; '.join(named)}{'; ...' * (len(off) > 8)})."
    elif (table["verdict"] != OK).any():
        said = "is inconclusive." + " Simulate more datasets." * (not failed)
    else:
        said = f"passes on {datasets} datasets, at the {LEVEL:.0%} level."
        said += f" Fewer than {FEW} reveal only gross faults." * int(datasets < FEW)
    said += f" Unreliable fits, ranked too: {unreliable}." * bool(unreliable)
    return said + f" Failed fits, which have no ranks: {failed}." * bool(failed)


def _row(name: str, ranks: pd.DataFrame, level: float, passing: str) -> dict[str, Any]:
    fractions = ranks["fraction"].to_numpy()
    p = p_value(fractions)
    describe = likelihood_fault if name == LOG_LIKELIHOOD else faults
    return {
        "parameter": name,
        "p_value": p,
        "coverage": ranks["covered"].mean(),
        "verdict": passing if p > level else describe(fractions),
        "contraction": nan if name == LOG_LIKELIHOOD else _contraction(ranks),
        "datasets": len(ranks),
    }


def _contraction(ranks: pd.DataFrame) -> float:
    """The share of the prior's variance that the data removes; the truths are the prior's draws."""
    truths = ranks["truth"].to_numpy()
    if np.ptp(truths) <= 1e-12 * np.abs(truths).max():
        return 0.0
    return float(1 - np.mean(ranks["sd"] ** 2) / truths.var(ddof=1))
