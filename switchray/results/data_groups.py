"""A dataset as the arrays that are stored beside its fit, so that a run can be predicted from.

| group | holds | dimensions |
|---|---|---|
| `observed_data`, `constant_data` | observed columns, covariates | subject, row |
| `censoring` | -1 where a value is below its limit, 1 above, else 0 | subject, row |
| `doses`, `dose_covariates` | the fields of `Doses` | subject, dose |
| `labels`, `dose_labels` | the code of each label | subject, and row or dose |
| `label_codes` | `code` | label |
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from switchray.data.dataset import Dataset, Doses, Series
from switchray.methods.result import Groups, Variable

# Each row's time travels with the arrays, in a group that is not stored as such.
TIMES = "times"
DOSE_FIELDS = {
    **dict.fromkeys(("times", "amounts", "rates", "intervals"), float),
    **dict.fromkeys(("rows_before", "entries", "additional", "steady_state"), int),
    "resets": bool,
}

_Arrays = dict[tuple[str, str], np.ndarray]  # one subject's, by group and name


def label_names(dataset: Dataset) -> list[str]:
    """The labels of all columns that parameters are `per`. A label's code is its position."""
    owners = (owner for series in dataset.series for owner in (series, series.doses) if owner)
    return sorted({str(label) for each in owners for own in each.labels.values() for label in own})


def data_groups(dataset: Dataset, observed: Sequence[str]) -> Groups:
    """The groups above, as far as the dataset has anything for them."""
    codes = {name: code for code, name in enumerate(label_names(dataset))}
    censored = {name for series in dataset.series for name in series.censoring}
    groups = _stacked([_rows(each, observed, censored, codes) for each in dataset.series], "row")
    groups |= _stacked([_doses(each.doses, codes) for each in dataset.series], "dose")
    if codes:
        groups["label_codes"] = {"code": Variable(("label",), np.arange(len(codes)))}
    return groups


def stored_series(
    groups: Groups, subjects: Sequence[str], labels: Sequence[str] = ()
) -> tuple[Series, ...]:
    """The inverse of `data_groups`; `labels` are those of `label_names`."""

    def arrays(group: str, subject: int, present: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each.values[subject, present] for name, each in groups.get(group, {}).items()}

    def decoded(group: str, *place: Any) -> dict[str, np.ndarray]:
        names = np.array(labels, object)
        return {column: names[codes.astype(int)] for column, codes in arrays(group, *place).items()}

    def doses(subject: int) -> Doses | None:
        if not groups.get("doses"):
            return None
        place = subject, np.isfinite(groups["doses"]["times"].values[subject])
        fields: Any = {n: x.astype(DOSE_FIELDS[n]) for n, x in arrays("doses", *place).items()}
        covariates, own = arrays("dose_covariates", *place), decoded("dose_labels", *place)
        return Doses(**fields, covariates=covariates, labels=own) if place[1].any() else None

    def series(subject: int, label: str) -> Series:
        place = subject, np.isfinite(groups[TIMES]["time"].values[subject])
        columns = arrays("observed_data", *place) | arrays("constant_data", *place)
        censoring = {name: sides.astype(int) for name, sides in arrays("censoring", *place).items()}
        times, own = arrays(TIMES, *place)["time"], decoded("labels", *place)
        return Series(times, columns, label, None, censoring, own, doses(subject))

    return tuple(series(*each) for each in enumerate(subjects))


def _rows(
    series: Series, observed: Sequence[str], censored: set[str], codes: Mapping[str, int]
) -> _Arrays:
    arrays = {(TIMES, "time"): series.times}
    for name, values in series.columns.items():
        arrays["observed_data" if name in observed else "constant_data", name] = values
    for name in sorted(censored):
        arrays["censoring", name] = series.censoring.get(name, np.zeros(len(series.times)))
    return arrays | _coded("labels", series.labels, codes)


def _doses(doses: Doses | None, codes: Mapping[str, int]) -> _Arrays:
    if doses is None:
        return {}
    arrays = {("doses", name): getattr(doses, name) for name in DOSE_FIELDS}
    arrays |= {("dose_covariates", name): values for name, values in doses.covariates.items()}
    return arrays | _coded("dose_labels", doses.labels, codes)


def _coded(group: str, labels: Mapping[str, np.ndarray], codes: Mapping[str, int]) -> _Arrays:
    return {(group, name): np.array([codes[str(x)] for x in own]) for name, own in labels.items()}


def _stacked(by_subject: list[_Arrays], dim: str) -> Groups:
    """Each array as [subject, dim], padded with NaN."""
    groups: Groups = {}
    for key in dict.fromkeys(key for arrays in by_subject for key in arrays):
        own = [arrays.get(key, ()) for arrays in by_subject]
        padded = np.full((len(own), max(map(len, own))), np.nan)
        for row, values in zip(padded, own, strict=True):
            row[: len(values)] = values
        groups.setdefault(key[0], {})[key[1]] = Variable(("subject", dim), padded)
    return groups
