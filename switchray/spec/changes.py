"""Which of a model's unknowns say when something changes."""

from switchray.spec.expressions import Expression
from switchray.spec.model import Model


def with_most_changes(model: Model) -> Model:
    """The model with every open schedule at its largest count, which has all the names."""
    return model.with_counts({name: max(s.changes) for name, s in model.open_switching.items()})


def estimated_times(model: Model) -> list[Expression]:
    """The times of change that depend on an unknown, but for the ends of gradual changes."""
    ends = {end for schedule in model.switching.values() for end in schedule.ends}
    ends -= {time for schedule in model.switching.values() for time in schedule.times}
    return [
        time
        for time in model.change_times
        if time not in ends and not model.regimes[0].names(time).isdisjoint(model.estimated)
    ]


def change_parameters(model: Model) -> tuple[str, ...]:
    """The estimated parameters that the times of change depend on, the schedules' first."""
    model = with_most_changes(model)
    times = estimated_times(model)
    names = [name for time in times for name in sorted(model.regimes[0].names(time))]
    return tuple(dict.fromkeys(name for name in names if name in model.estimated))
