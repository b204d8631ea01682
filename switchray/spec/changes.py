"""Which of a model's unknowns say when something changes."""

from switchray.spec.model import Model


def with_most_changes(model: Model) -> Model:
    """The model with every open schedule at its largest count, which has all the names."""
    return model.with_counts({name: max(s.changes) for name, s in model.open_switching.items()})


def change_parameters(model: Model) -> tuple[str, ...]:
    """The estimated parameters that the schedules' times depend on, in the schedules' order."""
    model = with_most_changes(model)
    times = [time for schedule in model.switching.values() for time in schedule.times]
    names = [name for time in times for name in sorted(model.regimes[0].names(time))]
    return tuple(dict.fromkeys(name for name in names if name in model.estimated))
