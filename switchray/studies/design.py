"""Simulation settings, parsed and checked against a model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

import numpy as np

from switchray.errors import InputError, did_you_mean
from switchray.spec.constants import constant, days_since_1970
from switchray.spec.expressions import (
    Call,
    Date,
    Distribution,
    Expression,
    First,
    Name,
    Number,
    nodes,
)
from switchray.spec.families import FAMILIES
from switchray.spec.model import Model
from switchray.spec.parse import parse_entry
from switchray.spec.place import Place
from switchray.spec.priors import Known, check_arguments
from switchray.spec.simulation import MAX_ROWS, SimulationSettings

Entry = Expression | Distribution
KEY = "data.simulate"


@dataclass(frozen=True, eq=False)
class Design:
    times: np.ndarray  # with `every`, only the start
    origin: datetime | None
    subjects: tuple[str, ...]
    covariates: dict[str, Entry | np.ndarray]  # each may name `t` and those before it
    first: dict[str, Entry]
    truth: dict[str, Entry]
    subject_truth: dict[tuple[str, int], float]  # by parameter and the subject's position
    counts: dict[str, int]  # of the open schedules whose truth is given


def check_simulation(model: Model, settings: SimulationSettings) -> None:
    """Raise InputError for everything that is wrong before any draw is made."""
    read_design(model, settings)


def read_design(model: Model, settings: SimulationSettings) -> Design:
    return _design(model, settings.model_dump_json(exclude={"datasets", "model"}))


@lru_cache(maxsize=32)
def _design(model: Model, text: str) -> Design:
    settings = SimulationSettings.model_validate_json(text)
    if settings.process == "gillespie":
        _require_network(model)
    times, origin = _times(model, settings)
    subjects = settings.subject_names
    if len(subjects) * max(len(times), settings.intervals or 0) > 10 * MAX_ROWS:
        raise InputError(f"{KEY}: over {10 * MAX_ROWS:,} rows in a dataset; use fewer subjects")
    parser = _Parser(None if origin is None else days_since_1970(origin))
    covariates = _covariates(model, settings, len(times), parser)
    first = _first(model, settings, parser)
    return Design(times, origin, subjects, covariates, first, *_truth(model, settings, parser))


@dataclass(frozen=True)
class _Parser:
    origin: float | None

    def entry(self, text: float | str, key: str, names: Collection[str] = ()) -> Entry:
        where = f"{KEY}.{key}"
        entry = parse_entry(text, where, names)
        for node in nodes(entry):
            if isinstance(node, Name) and node.name not in names:
                hint = did_you_mean(node.name, names) if names else "write numbers here"
                raise InputError(f"{where}: unknown name `{node.name}`; {hint}")
            if isinstance(node, Date) and self.origin is None:
                raise InputError(f"{where}: this is a date, but `times` are numbers; use one kind")
            if not isinstance(node, Name | Number | Date | Call):
                raise InputError(f"{where}: nothing is simulated yet; write it without the data")
        if isinstance(entry, Distribution):
            check_arguments(entry, Known({}, self.origin), Place(where))
        elif not np.isfinite(constant(entry, self.origin) or 0.0):
            raise InputError(f"{where}: `{text}` is not finite; write an ordinary number")
        return entry

    def number(self, text: float | str, key: str) -> float:
        entry = self.entry(text, key)
        if isinstance(entry, Distribution):
            raise InputError(f"{KEY}.{key}: write a number here, not a distribution")
        return constant(entry, self.origin) or 0.0


def _require_network(model: Model) -> None:
    regime = model.regimes[0]
    if not regime.reactions or len(model.regimes) > 1 or regime.process_noise:
        raise InputError(
            f"{KEY}.process: `gillespie` needs `reactions`, and no `regimes` or `process_noise`, "
            f"unlike {model.source}; use `process: model` with `times`"
        )


def _times(model: Model, settings: SimulationSettings) -> tuple[np.ndarray, datetime | None]:
    if isinstance(model.start, int | float) and settings.first_date is not None:
        raise InputError(
            f"{KEY}.times: these are dates, but `start` in {model.source} is a number; use one kind"
        )
    origin = model.start if isinstance(model.start, datetime) else settings.first_date
    start = 0.0 if isinstance(model.start, datetime) else model.start
    if settings.every is not None:
        return np.array([start or 0.0]), origin
    times = settings.row_times(origin)
    if start is not None and times[0] < start:
        raise InputError(
            f"{KEY}.times: the first comes before the `start` of {model.source} "
            f"({model.start}); begin there or later"
        )
    return times, origin


def _require_keys(key: str, given: Collection[str], needed: Collection[str], example: str) -> None:
    for name in given:
        if name not in needed:
            raise InputError(
                f"{KEY}.{key}.{name}: the model does not need this; {did_you_mean(name, needed)}"
            )
    for name in needed:
        if name not in given:
            raise InputError(
                f"{KEY}.{key}: the model takes `{name}` from the data, so a simulation must be "
                f"told it; write `{key}: {{{name}: {example}}}`, or give a distribution"
            )


def _covariates(
    model: Model, settings: SimulationSettings, rows: int, parser: _Parser
) -> dict[str, Entry | np.ndarray]:
    _require_keys("covariates", settings.covariates, model.covariates, "sin(t)")
    found: dict[str, Entry | np.ndarray] = {}
    for name, written in settings.covariates.items():
        key = f"covariates.{name}"
        if settings.every is not None:
            if not isinstance(written, float | int):
                raise InputError(f"{KEY}.{key}: with `every`, rows are random; write one number")
        elif isinstance(written, list) and len(written) != rows:
            raise InputError(f"{KEY}.{key}: {len(written)} values for {rows} times; give one each")
        listed = isinstance(written, list)
        found[name] = np.array(written) if listed else parser.entry(written, key, ["t", *found])  # type: ignore[arg-type]
    return found


def _first(model: Model, settings: SimulationSettings, parser: _Parser) -> dict[str, Entry]:
    priors = [each.prior for name, each in model.parameters.items() if name not in settings.truth]
    scheduled = [e for each in model.switching.values() for e in (*each.values, *each.times)]
    used = [*filter(None, priors), *scheduled]
    found = (node for each in model.regimes for node in each.reach(*each.expressions(), *used))
    needed = {node.column for node in found if isinstance(node, First)} - set(model.covariates)
    _require_keys("first", settings.first, sorted(needed), "100")
    return {name: parser.entry(text, f"first.{name}") for name, text in settings.first.items()}


def _truth(
    model: Model, settings: SimulationSettings, parser: _Parser
) -> tuple[dict[str, Entry], dict[tuple[str, int], float], dict[str, int]]:
    most = {name: max(schedule.changes) for name, schedule in model.open_switching.items()}
    counts = {}
    for name in most:
        if (written := settings.truth.get(key := f"{name}_changes")) is not None:
            count = parser.number(written, f"truth.{key}")
            if count % 1 or not 0 <= count <= 100:
                raise InputError(f"{KEY}.truth.{key}: write a whole number, such as 2")
            counts[name] = int(count)
    parameters = model.with_counts(most | counts).parameters
    labels = {
        f"{name}[{subject}]": (name, position)
        for name, parameter in parameters.items()
        if parameter.per_subject and any("[" in key for key in settings.truth)
        for position, subject in enumerate(settings.subject_names)
    }
    truth, by_subject = {}, {}
    for name, written in settings.truth.items():
        key = f"truth.{name}"
        if name in labels:
            by_subject[labels[name]] = parser.number(written, key)
        elif name in parameters:
            truth[name] = entry = parser.entry(written, key, parameters)
            if isinstance(entry, Distribution) and not FAMILIES[entry.family].prior:
                raise InputError(f"{KEY}.{key}: parameters are continuous; try `Uniform`")
        elif name in model.derived or name in model.switching:
            raise InputError(f"{KEY}.{key}: this follows from the parameters; set those instead")
        elif name not in (f"{schedule}_changes" for schedule in most):
            known = [*parameters, *labels, *(f"{schedule}_changes" for schedule in most)]
            raise InputError(f"{KEY}.{key}: no such parameter; {did_you_mean(name, known)}")
    sources = {name: each.prior for name, each in parameters.items() if each.prior} | truth
    for name in drawing_order(sources):
        for parent in _parents(truth[name]) if name in truth else ():
            if parameters[parent].per_subject and not parameters[name].per_subject:
                raise InputError(
                    f"{KEY}.truth.{name}: `{parent}` differs between subjects and `{name}` does "
                    "not; write it without that name"
                )
    return truth, by_subject, counts


def drawing_order(sources: Mapping[str, Entry]) -> list[str]:
    """The names, each after those that its entry depends on."""
    graph = {name: [p for p in _parents(entry) if p in sources] for name, entry in sources.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"{KEY}.truth: {circle} depend on each other; give one a number") from None


def _parents(entry: Entry) -> list[str]:
    return [node.name for node in nodes(entry) if isinstance(node, Name)]
