"""Which cell of a grid the data prefers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

COLUMNS = ["criterion", "group", "cell", "datasets", "total", "behind", "best_in", "unreliable"]


def compare_cells(fits: pd.DataFrame) -> pd.DataFrame:
    """Cells ranked by log evidence, and by BIC, from the rows of `fits.csv`.

    Cells share a `group` only if they scored the same observations and, for BIC, computed the same
    kind. `total` is summed over the `datasets` that all of the group have a value for, `behind`
    is its distance from the best, and `best_in` counts the datasets on which the cell leads.
    """
    rankings = [
        _ranking(group, "log_evidence", "log evidence", sign=1)
        for group in _same_data(fits[np.isfinite(fits["log_evidence"])])
    ]
    scored = fits[np.isfinite(fits["bic"])]
    for kind, rows in scored.groupby(scored["bic_kind"].fillna(""), sort=False):
        criterion = f"BIC ({kind})" if kind else "BIC"
        rankings += [_ranking(group, "bic", criterion, sign=-1) for group in _same_data(rows)]
    numbered = [
        ranking.assign(group=number)
        for number, ranking in enumerate((each for each in rankings if len(each)), start=1)
    ]
    return pd.concat(numbered, ignore_index=True)[COLUMNS] if numbered else _nothing()


def scored_otherwise(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell that is kept out of a comparison by which values it scores.

    Such a cell has the same data as another, but leaves some of it unscored or starts from it.
    """
    if "data_digest" not in fits:  # the tables of format 1
        return fits.iloc[:0]
    fits = fits[np.isfinite(fits["log_evidence"]) | np.isfinite(fits["bic"])]
    ways = fits.groupby(["dataset", "data_digest"])["observations"].transform("nunique")
    return fits[(ways > 1) & (fits["observations"] != fits["data_digest"])].drop_duplicates("cell")


def strong_margin(criterion: str) -> int:
    """The lead in this criterion that counts as strong evidence (Kass & Raftery 1995)."""
    return 3 if criterion == "log evidence" else 6


def winners_by_dataset(fits: pd.DataFrame) -> pd.DataFrame:
    """For each dataset of the first group of `compare_cells`: its best `cell` and the `second`.

    `lead` is the distance between them in `criterion`. `is_strong` says that it reaches
    `strong_margin`, and that both fits are `ok`.
    """
    ranking = compare_cells(fits).query("group == 1")
    rows = []
    if len(ranking):
        criterion = ranking["criterion"].iloc[0]
        compared = fits[fits["cell"].isin(ranking["cell"])]
        loss = -compared["log_evidence"] if criterion == "log evidence" else compared["bic"]
        compared = compared.assign(loss=loss)[np.isfinite(loss)]
        for dataset, own in compared.groupby("dataset", sort=False):
            if len(own) == len(ranking):
                best, second = own.nsmallest(2, "loss").to_dict("records")
                lead = second["loss"] - best["loss"]
                is_reliable = best["status"] == second["status"] == "ok"
                is_strong = is_reliable and lead >= strong_margin(criterion)
                rows.append((dataset, best["cell"], second["cell"], lead, is_strong, criterion))
    return pd.DataFrame(
        rows, columns=["dataset", "cell", "second", "lead", "is_strong", "criterion"]
    )


def _same_data(fits: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if fits["cell"].nunique() < 2:
        return
    groups: list[tuple[dict[str, str], list[str]]] = []
    for cell, rows in fits.groupby("cell", sort=False):
        own = dict(zip(rows["dataset"], rows["observations"], strict=True))
        for seen, cells in groups:
            common = seen.keys() & own.keys()
            if common and all(seen[label] == own[label] for label in common):
                seen.update(own)
                cells.append(str(cell))
                break
        else:
            groups.append((own, [str(cell)]))
    yield from (fits[fits["cell"].isin(cells)] for _, cells in groups if len(cells) > 1)


def _ranking(fits: pd.DataFrame, column: str, criterion: str, sign: int) -> pd.DataFrame:
    values = fits.pivot(index="dataset", columns="cell", values=column).dropna()
    if values.empty:
        return _nothing()
    merit = sign * values
    doubtful = fits["dataset"].isin(values.index) & (fits["status"] != "ok")
    ranking = pd.DataFrame(
        {
            "total": values.sum(),
            "behind": merit.sum().max() - merit.sum(),
            "best_in": merit.eq(merit.max(axis=1), axis=0).sum(),
            "unreliable": doubtful.groupby(fits["cell"]).sum(),
        }
    )
    ranking = ranking.rename_axis("cell").reset_index().sort_values("behind", kind="stable")
    return ranking.assign(criterion=criterion, datasets=len(values))


def _nothing() -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS)
