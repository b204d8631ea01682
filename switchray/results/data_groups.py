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
