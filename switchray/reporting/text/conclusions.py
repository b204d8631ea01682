"""What many fits say together, in words."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from switchray.reporting.stored.outliers import outlying_estimates
from switchray.reporting.text import listings
from switchray.reporting.text.formatting import counted, joined, short
from switchray.results.manifest import CellRecord
from switchray.results.tables import Tables, time_unit_of
from switchray.spec.labels import base_name, count_name
from switchray.studies.comparison import (
    compare_cells,
    scored_otherwise,
    strong_margin,
    winners_by_dataset,
)
from switchray.studies.recovery import recovery_metrics

_MOST_NAMED, _MOST_LABELS = 4, 8
_LEAST_FOR_SHARES = 10  # datasets


def about_cell(cell: CellRecord, tables: Tables) -> Iterator[str]:
    """Sentences on a cell of several datasets: the spread of estimates, or their errors."""
    summary = tables.summary
    if summary.empty:
        return
    recovery, listing = recovery_metrics(summary), listings.overview(tables)
    rows = {row[0]: dict(zip(listing.header, row, strict=True)) for row in listing.rows}
    datasets = counted(summary["dataset"].nunique(), "dataset")
    for name in leading_names(cell, summary):
        row = rows[name]
        if f"rmse/{name}" in recovery:
            is_dated = name in cell.time_names and "estimate_date" in summary
            unit = f" {time_unit_of(summary)}s" if is_dated else ""
            error, bias = (short(recovery[f"{kind}/{name}"]) + unit for kind in ("rmse", "bias"))
            yield f"On {datasets}, `{name}` is found with an RMS error of {error} (bias {bias})."
        elif "median" in row:
            middle = f"a median of {row['median']}"
            share = "nine in ten" if len(tables.fits) >= _LEAST_FOR_SHARES else "most"
            spread = f"{share} between {row['5%']} and {row['95%']}"
            yield f"On {datasets}, estimates of `{name}` have {middle}, {spread}."
    covered = {
        key.removeprefix("coverage/"): x
        for key, x in recovery.items()
        if key.startswith("coverage/")
    }
    if covered and len(tables.fits) >= _LEAST_FOR_SHARES:
        worst, best = min(covered, key=covered.__getitem__), max(covered.values())
        others = f", and in up to {best:.0%} for the others" if best > covered[worst] else ""
        yield (
            f"95% intervals hold the truth in {covered[worst]:.0%} of fits for `{worst}`{others}."
        )


def about_outliers(summary: pd.DataFrame) -> Iterator[str]:
    """A sentence on each of the first datasets of a cell whose estimates stand out."""
    by_dataset = list(outlying_estimates(summary).groupby("dataset", sort=False))
    for label, rows in by_dataset[:_MOST_NAMED]:
        found = [
            f"`{row['parameter']}` is {short(row['estimate'], 3)} "
            f"against a median of {short(row['median'], 3)}"
            for row in rows.to_dict("records")[:_MOST_NAMED]
        ]
        yield f"Dataset {label} stands out from the others.\nIts {joined(found)}."
    if len(by_dataset) > _MOST_NAMED:
        yield f"Also standing out: {_some([str(label) for label, _ in by_dataset[_MOST_NAMED:]])}."


def _some(labels: list[str]) -> str:
    more = [f"{len(labels) - _MOST_LABELS:,} more"] if len(labels) > _MOST_LABELS else []
    return joined([*labels[:_MOST_LABELS], *more])


def leading_names(cell: CellRecord, summary: pd.DataFrame) -> list[str]:
    """The counts and times of change; in a model without them, what it derives or estimates."""
    names = list(dict.fromkeys(base_name(name) for name in summary["parameter"]))
    counts = [count_name(name) for name in cell.model.get("switching") or {}]
    for wanted in (counts, cell.time_names, cell.model.get("derived") or (), names):
        if leading := [name for name in names if name in wanted]:
            return leading[:_MOST_NAMED]
    return []


def about_calibration(calibration: pd.DataFrame) -> str:
    """One sentence on whether a cell's rows of `calibration.csv` pass."""
    from switchray.studies.calibration.table import conclusion  # it needs scipy.stats

    return f"Calibration {conclusion(calibration)}"


def about_grid(cells: list[CellRecord], tables: Tables) -> Iterator[str]:
    """Which cell the data prefers, and which comes nearest the truth."""
    for _, ranking in list(compare_cells(tables.fits).groupby("group"))[:_MOST_NAMED]:
        best, second = ranking.iloc[0], ranking.iloc[1]
        margin = f"{second['behind']:,.1f} in {best['criterion']}"
        margin += f", summed over {best['datasets']:,} datasets" if best["datasets"] > 1 else ""
        doubt = " Some of these fits are unreliable." if ranking["unreliable"].any() else ""
        pair = f"`{best['cell']}`", f"`{second['cell']}`"
        if second["behind"] >= strong_margin(best["criterion"]):
            yield f"The data prefers {pair[0]}.\nIt leads {pair[1]} by {margin}.{doubt}"
        else:
            details = f"The first leads by {margin}.{doubt}"
            yield f"The data does not decide between {joined(pair)}.\n{details}"
    yield from about_unscored(tables.fits)
    yield from about_winners(winners_by_dataset(tables.fits))
    if "kl" in tables.fits:
        medians = tables.fits.groupby("cell")["kl"].median().dropna().to_dict()
        yield from _extremes("The median KL divergence from the truth", medians)
    by_cell = dict(iter(tables.summary.groupby("cell", sort=False)))
    recoveries = {name: recovery_metrics(rows) for name, rows in by_cell.items()}
    for name in leading_names(cells[0], tables.summary):
        errors = {cell: x[f"rmse/{name}"] for cell, x in recoveries.items() if f"rmse/{name}" in x}
        yield from _extremes(f"The RMS error in `{name}`", errors)


def about_unscored(fits: pd.DataFrame) -> Iterator[str]:
    """Why a cell's evidence and BIC are not compared with those of others on the same data."""
    for row in scored_otherwise(fits).head(_MOST_NAMED).to_dict("records"):
        if row["scored_values"] < row["observed_values"]:
            reason = f"scores {row['scored_values']:,.0f} of the {row['observed_values']:,} values"
        else:
            reason = "starts from values that it is also fitted to"
        yield (
            f"`{row['cell']}` is compared only with cells that score the same values.\n"
            f"It {reason}, so its evidence and BIC are on another scale. To compare it, estimate "
            "its initial states, or leave those values out of the other cells' data."
        )


def about_winners(winners: pd.DataFrame) -> Iterator[str]:
    """Where each cell is clearly the best, from the rows of `winners_by_dataset`."""
    if len(winners) < 2:
        return
    decided = winners[winners["is_strong"]].groupby("cell")["dataset"].agg(list).to_dict()
    parts = [
        f"`{cell}` on {counted(len(labels), 'dataset')} ({_some(labels)})"
        for cell, labels in sorted(decided.items(), key=lambda item: -len(item[1]))
    ]
    undecided = int((~winners["is_strong"]).sum())
    said = f"Clearly the best: {'; '.join(parts)}." if parts else ""
    yield f"{said} Undecided: {counted(undecided, 'dataset')}.".strip() if undecided else said


def _extremes(measure: str, by_cell: dict[Any, float]) -> Iterator[str]:
    if len(set(by_cell.values())) > 1:
        least, *_, most = sorted(by_cell, key=by_cell.__getitem__)
        yield (
            f"{measure} is smallest in `{least}` ({short(by_cell[least])}) "
            f"and largest in `{most}` ({short(by_cell[most])})."
        )
