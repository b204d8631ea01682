"""The `switching` section."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from switchray.spec.constants import has_date
from switchray.spec.document import ScheduleKeys
from switchray.spec.expressions import Date, Distribution, Expression, Name, Number, names_in
from switchray.spec.model import OpenSchedule, Parameter, Schedule
from switchray.spec.names import PRIOR, Vocabulary
from switchray.spec.parameters import require_shared
from switchray.spec.place import Place
from switchray.spec.priors import Known, check_prior, support

Written = Sequence[float | str]


def read_schedule(entry: ScheduleKeys | Written, place: Place) -> Schedule | OpenSchedule:
    """One entry of `switching`, in its short or its long form."""
    if not isinstance(entry, ScheduleKeys):
        if len(entry) % 2 == 0:
            raise place.error(
                f"this has {len(entry)} entries; write [value, time, value, ...], "
                "beginning and ending with a value"
            )
        return _listed(entry[::2], entry[1::2], 0.0, place)
    min_gap = (place / "min_gap").number(entry.min_gap)
    if min_gap < 0:
        raise (place / "min_gap").error(f"write 0 or more, not {min_gap:g}")
    if entry.shape and entry.over is None:
        raise (place / "shape").error("a sharp change has no shape; add `over`, or remove this")
    if isinstance(entry.values, list) and isinstance(entry.times, list) and entry.changes is None:
        if len(entry.values) != len(entry.times) + 1:
            raise place.error("list one more of `values` than of `times`")
        return replace(
            _listed(entry.values, entry.times, min_gap, place),
            durations=_durations(entry.over, len(entry.times), place / "over"),
            shape=entry.shape or "linear",
        )
    if not entry.changes:
        raise place.error(
            "say how many `changes` to consider, such as [0, 1, 2], or list both `values` "
            "and `times`"
        )
    if len(set(entry.changes)) < len(entry.changes):
        raise (place / "changes").error("a count is repeated; list each once")
    values, times = _prior(entry.values, place / "values"), _prior(entry.times, place / "times")
    if isinstance(entry.over, list):
        raise (place / "over").error("with `changes`, write one length for all of them")
    duration = next(iter(_durations(entry.over, 1, place / "over")), None)
    changes = tuple(sorted(entry.changes))
    return OpenSchedule(changes, values, times, min_gap, duration, entry.shape or "linear")


def _durations(
    over: float | str | Written | None, count: int, place: Place
) -> tuple[Expression, ...]:
    """One for each change, or none if all are sharp."""
    if isinstance(over, list) and len(over) != count:
        raise place.error(f"this lists {len(over)} for {count} change(s); write one, or one each")
    written = [over or 0.0] * count if isinstance(over, float | str | None) else over
    durations = tuple(map(place.expression, written))
    if any(isinstance(each, Date) for each in durations):
        raise place.error("write how long the change takes, not the date at which it ends")
    return () if set(durations) <= {Number(0.0)} else durations


def check_open(
    schedule: OpenSchedule,
    parameters: Mapping[str, Parameter],
    vocabulary: Vocabulary,
    known: Known,
    place: Place,
) -> None:
    """Refuse an open schedule whose priors are invalid, or leave its changes no room."""
    for key, prior in {"values": schedule.values, "times": schedule.times}.items():
        vocabulary.check(prior, PRIOR, place / key)
        check_prior(prior, known, place / key)
        require_shared(names_in(prior), parameters, place / key)
    most, room = max(schedule.changes), known.gap(*support(schedule.times))
    if (most - 1) * schedule.min_gap >= room:
        raise place.error(
            f"{most} changes that are {schedule.min_gap:g} apart do not fit into the {room:g} "
            "that `times` spans; lower `min_gap` or `changes`"
        )


def check_order(
    schedule: Schedule, parameters: Mapping[str, Parameter], known: Known, place: Place
) -> None:
    """Refuse times that cannot be in order whatever the estimates."""
    for (i, earlier), (j, later) in combinations(enumerate(schedule.times), 2):
        needed = (j - i) * schedule.min_gap
        rooms = [
            known.gap(low, high)
            for low, _ in _ranges(earlier, parameters)
            for _, high in _ranges(later, parameters)
        ]
        both_fixed = known.gap(earlier, later) == needed
        if any(room <= needed for room in rooms) and not both_fixed:
            apart = f" by {needed:g} or more" if needed else ""
            raise place.error(
                f"time {j + 1} can never follow time {i + 1}{apart}; list the times from first "
                "to last, and check their priors and bounds"
            )


def _ranges(
    time: Expression, parameters: Mapping[str, Parameter]
) -> list[tuple[Expression, Expression]]:
    parameter = parameters.get(time.name) if isinstance(time, Name) else None
    if parameter is None or parameter.value is not None:
        return [(time, time)]
    bounds = [(parameter.lower, parameter.upper)]
    return bounds if parameter.prior is None else [*bounds, support(parameter.prior)]


def _listed(values: Written, times: Written, min_gap: float, place: Place) -> Schedule:
    schedule = Schedule(
        tuple(map(place.expression, values)), tuple(map(place.expression, times)), min_gap
    )
    if any(map(has_date, schedule.values)) and not any(map(has_date, schedule.times)):
        raise place.error("a date stands where a value belongs; write [value, time, value, ...]")
    return schedule


def _prior(text: float | str | Written, place: Place) -> Distribution:
    entry = place.entry(text) if isinstance(text, str) else None
    if not isinstance(entry, Distribution):
        raise place.error(f"with `changes`, write one distribution for all of them, not `{text}`")
    return entry
