"""A validated model. Everything here is immutable and hashable, so it can key a cache."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from math import inf
from typing import Any, Literal, TypeVar

from switchray.spec.expressions import Date, Distribution, Expression, Name, Number, nodes
from switchray.spec.labels import change_names

V = TypeVar("V")
Interpolation = Literal["previous", "next", "linear"]
# (t, states by name, parameters, schedules and covariates by name) -> derivatives by name
VectorField = Callable[[Any, Mapping[str, Any], Mapping[str, Any]], Mapping[str, Any]]


class Named(Mapping[str, V]):
    """A hashable mapping that keeps the user's order."""

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> V:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(tuple(self._items))  # of the names alone, which is quick and tells enough

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and list(self.items()) == list(other.items())

    def __repr__(self) -> str:
        return f"Named({self._items!r})"


@dataclass(frozen=True)
class Parameter:
    """Fixed if it has a `value`; otherwise estimated, from a `prior`, a `start`, or both."""

    value: Expression | None = None  # a Number unless it holds a date
    prior: Distribution | None = None  # its arguments may name earlier parameters
    start: Expression | None = None  # these three are constants, perhaps dates
    lower: Expression = Number(-inf)
    upper: Expression = Number(inf)
    per_subject: bool = False

    def entries(self) -> list[Expression | Distribution]:
        entries = (self.value, self.prior, self.start, self.lower, self.upper)
        return [entry for entry in entries if entry is not None]


@dataclass(frozen=True)
class Reaction:
    text: str  # as typed, such as "U + V -> 2 V"
    reactants: Named[int]
    products: Named[int]
    propensity: Expression

    def change(self, state: str) -> int:
        return self.products.get(state, 0) - self.reactants.get(state, 0)


@dataclass(frozen=True)
class Schedule:
    """`values[i]` holds from `times[i - 1]` on."""

    values: tuple[Expression, ...]
    times: tuple[Expression, ...]
    min_gap: float = 0.0


@dataclass(frozen=True)
class OpenSchedule:
    """A schedule whose number of changes is unknown; each count is equally likely a priori."""

    changes: tuple[int, ...]
    values: Distribution
    times: Distribution
    min_gap: float = 0.0


@dataclass(frozen=True)
class Correlation:
    noise: Literal["process", "observations", "states"]
    first: str
    second: str
    value: Expression


@dataclass(frozen=True)
class Regime:
    """Dynamics and observations, with a regime's overrides already merged in.

    At most one of `reactions`, `equations`, `updates` and `vector_field` is set, and
    `equations` and `updates` cover every state. All regimes of a model have the same states
    and observed columns, in the same order.
    """

    name: str = ""
    states: Named[Expression | Distribution] = field(default_factory=Named)
    let: Named[Expression] = field(default_factory=Named)  # free of cycles, in any order
    reactions: tuple[Reaction, ...] = ()
    equations: Named[Expression] = field(default_factory=Named)
    updates: Named[Expression] = field(default_factory=Named)
    vector_field: VectorField | None = None
    process_noise: Named[Expression] = field(default_factory=Named)
    observations: Named[Expression | Distribution] = field(default_factory=Named)
    correlations: tuple[Correlation, ...] = ()
    initial: Expression = Number(0.0)  # logit
    transitions: Named[Expression] = field(default_factory=Named)  # logits; 0 if left out

    def reach(self, *expressions: Expression | Distribution) -> list[Expression]:
        """Every node that the expressions depend on, following `let`."""
        found: list[Expression] = []
        followed: set[str] = set()
        pending = list(expressions)
        while pending:
            for node in nodes(pending.pop()):
                found.append(node)
                if isinstance(node, Name) and node.name in self.let and node.name not in followed:
                    followed.add(node.name)
                    pending.append(self.let[node.name])
        return found

    def names(self, *expressions: Expression | Distribution) -> set[str]:
        """Every name that the expressions depend on, following `let`."""
        return {node.name for node in self.reach(*expressions) if isinstance(node, Name)}

    def expressions(self) -> list[Expression | Distribution]:
        """Everything that the regime's likelihood is computed from."""
        tables = (self.states, self.equations, self.updates, self.process_noise)
        return [
            *(entry for table in tables for entry in table.values()),
            *(reaction.propensity for reaction in self.reactions),
            *(correlation.value for correlation in self.correlations),
            *self.observations.values(),
            *self.transitions.values(),
            self.initial,
        ]


@dataclass(frozen=True)
class Model:
    """A model without `regimes` in its file has exactly one, with an empty name."""

    regimes: tuple[Regime, ...]
    parameters: Named[Parameter] = field(default_factory=Named)  # a prior's parents come first
    switching: Named[Schedule] = field(default_factory=Named)
    open_switching: Named[OpenSchedule] = field(default_factory=Named)
    derived: Named[Expression] = field(default_factory=Named)  # may name earlier ones and `let`
    covariates: Named[Interpolation] = field(default_factory=Named)
    likelihood: Literal["independent", "filtered"] = "independent"
    start: float | datetime | None = None
    step: float | None = None
    source: str = field(default="model", compare=False)  # where it came from, for messages
    notes: tuple[str, ...] = field(default=(), compare=False)  # likely mistakes, to show the user

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.regimes[0].states)

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(self.regimes[0].observations)

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(name for name, entry in self.parameters.items() if entry.value is None)

    @property
    def has_priors(self) -> bool:
        return all(self.parameters[name].prior is not None for name in self.estimated)

    @property
    def is_discrete(self) -> bool:
        return bool(self.regimes[0].updates)

    @property
    def has_dates(self) -> bool:
        """Whether any expression holds a date, and so needs to know the date of time 0."""
        shared: list[Expression | Distribution] = [*self.derived.values()]
        for parameter in self.parameters.values():
            shared += parameter.entries()
        for schedule in self.switching.values():
            shared += [*schedule.values, *schedule.times]
        for unlisted in self.open_switching.values():
            shared += [unlisted.values, unlisted.times]
        reached = (node for r in self.regimes for node in r.reach(*r.expressions(), *shared))
        return any(isinstance(node, Date) for node in reached)

    @property
    def time_names(self) -> frozenset[str]:
        """The parameters and derived quantities that are points in time, and so may be dates."""
        times = {time for schedule in self.switching.values() for time in schedule.times}
        named = {time.name for time in times if isinstance(time, Name)}
        named |= {name for name, expression in self.derived.items() if expression in times}
        for name, schedule in self.open_switching.items():
            named |= set(change_names(name, max(schedule.changes)))
        return frozenset(named)

    def with_fixed(self, values: Mapping[str, float]) -> Model:
        """The same model with these parameters no longer estimated."""
        fixed = {name: Parameter(value=Number(float(value))) for name, value in values.items()}
        return replace(self, parameters=Named({**self.parameters, **fixed}))

    def with_counts(self, counts: Mapping[str, int]) -> Model:
        """The same model with each named open schedule given a fixed number of changes."""
        parameters, switching = dict(self.parameters), dict(self.switching)
        for name, count in counts.items():
            schedule = self.open_switching[name]
            values = [f"{name}_{i + 1}" for i in range(count + 1)]
            times = change_names(name, count)
            parameters |= dict.fromkeys(values, Parameter(prior=schedule.values))
            parameters |= dict.fromkeys(times, Parameter(prior=schedule.times))
            switching[name] = Schedule(
                tuple(map(Name, values)), tuple(map(Name, times)), schedule.min_gap
            )
        still_open = {k: v for k, v in self.open_switching.items() if k not in counts}
        return replace(
            self,
            parameters=Named(parameters),
            switching=Named(switching),
            open_switching=Named(still_open),
        )
