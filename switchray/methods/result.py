"""What every method returns: plain NumPy, ready to be stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf, isnan, nan
from typing import Literal, NamedTuple

import numpy as np

from switchray.prediction.bands import QUANTILES as QUANTILES
from switchray.spec.labels import table_name

Status = Literal["ok", "unreliable", "failed"]


class Doubt(Enum):
    """Why a fit is unreliable. Code decides by this, never by the wording of a message."""

    CONVERGENCE = auto()  # the chains or the iterations have not settled
    SEARCH = auto()  # a better mode may be unfound
    SOLVER = auto()  # the dynamics were not solved accurately
    TIME = auto()  # `max_seconds` cut the work short
    IDENTIFICATION = auto()  # the data does not pin an estimate down
    APPROXIMATION = auto()  # the method's assumptions do not hold on this data


class Diagnostic(NamedTuple):
    """A check that a fit failed."""

    doubt: Doubt
    message: str  # whole sentences, with what to try


class Evidence(NamedTuple):
    """The log marginal likelihood, by which models are compared."""

    log_value: float
    standard_error: float = inf  # infinite where it is unknown
    from_bic: bool = False  # Schwarz's approximation, -BIC / 2


class Variable(NamedTuple):
    """An array with the names of its axes."""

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
        """The name in tables, such as `tau[a]`."""
        return table_name(self.name, self.subject)


class Scored(NamedTuple):
    """The observed values that a fit's likelihood is the density of."""

    masks: list[dict[str, np.ndarray]]  # for each series and observed column, a bool for each row
    first: frozenset[str]  # the columns whose first value the model reads, as `first(column)`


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
    diagnostics: list[Diagnostic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # worth knowing, but no reason for doubt
    failure: str | None = None
    scored: Scored | None = None

    @property
    def status(self) -> Status:
        """Whether the computation can be trusted."""
        if self.failure is not None:
            return "failed"
        return "unreliable" if self.diagnostics else "ok"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the failed checks. Add one with `warn`."""
        return tuple(each.message for each in self.diagnostics)

    @property
    def message(self) -> str:
        """The column `message` of `fits.csv`."""
        return " ".join(filter(None, [self.failure, *self.warnings, *self.notes]))

    @property
    def evidence(self) -> Evidence | None:
        """A sampler's estimate, or else the one that BIC implies. It is stored among `metrics`."""
        if "log_evidence" in self.metrics:
            error = float(self.metrics.get("log_evidence_se", inf))
            found = Evidence(float(self.metrics["log_evidence"]), error)
        else:
            found = Evidence(-0.5 * float(self.metrics.get("bic", nan)), from_bic=True)
        return None if isnan(found.log_value) else found

    @evidence.setter
    def evidence(self, evidence: Evidence | None) -> None:
        columns = ("log_evidence", "log_evidence_se")
        if evidence is None or evidence.from_bic:
            self.metrics = {k: v for k, v in self.metrics.items() if k not in columns}
        else:
            self.metrics.update(zip(columns, evidence[:2], strict=True))

    def warn(self, doubt: Doubt, *messages: str) -> None:
        """Record failed checks; any makes the fit `unreliable`."""
        self.diagnostics += [Diagnostic(doubt, message) for message in messages]

    def has_doubt(self, *doubts: Doubt) -> bool:
        """Whether a check of one of these kinds failed."""
        return any(each.doubt in doubts for each in self.diagnostics)

    def add_groups(self, groups: Groups) -> None:
        """Merge these variables into the groups of the same names."""
        for name, variables in groups.items():
            self.groups.setdefault(name, {}).update(variables)
