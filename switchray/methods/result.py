"""What every method returns: plain NumPy, ready to be stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Literal, NamedTuple

import numpy as np

from switchray.prediction.bands import QUANTILES as QUANTILES
from switchray.spec.labels import table_name

Status = Literal["ok", "unreliable", "failed"]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray


Groups = dict[str, dict[str, Variable]]


@dataclass(frozen=True)
class Estimate:
    """One row of `summary.csv`."""

    name: str
    estimate: float
    sd: float = nan
    lower: float = nan
    upper: float = nan
    ess: float = nan
    rhat: float = nan
    subject: str | None = None  # set for `per: subject` parameters and what derives from them
    extra: Mapping[str, float | str] = field(default_factory=dict)  # further columns, such as `t`

    @property
    def label(self) -> str:
        return table_name(self.name, self.subject)


@dataclass
class Fit:
    """One method's answer on one dataset."""

    estimates: list[Estimate] = field(default_factory=list)
    # Columns of `fits.csv`: log_likelihood, log_evidence, aic, bic, bic_kind, seconds, ...
    metrics: dict[str, float | str] = field(default_factory=dict)
    # Group -> name -> array, without the `dataset` dimension. `subject` and `row` follow the
    # dataset's series, padded with NaN to the longest.
    groups: Groups = field(default_factory=dict)
    # Labels of the other dimensions: `changes`, `state`, `regime`, `parameter`, ...
    coords: dict[str, list[str] | list[float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # failed diagnostics, with what to try
    notes: list[str] = field(default_factory=list)  # worth knowing, but no reason for doubt
    failure: str | None = None

    @property
    def status(self) -> Status:
        if self.failure is not None:
            return "failed"
        return "unreliable" if self.warnings else "ok"

    @property
    def message(self) -> str:
        return " ".join(filter(None, [self.failure, *self.warnings, *self.notes]))

    def add_groups(self, groups: Groups) -> None:
        for name, variables in groups.items():
            self.groups.setdefault(name, {}).update(variables)
