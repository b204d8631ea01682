"""The numbers, expressions and distributions that simulation settings may hold."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from switchray.errors import InputError, did_you_mean
from switchray.spec.calendar import Calendar
from switchray.spec.constants import constant
from switchray.spec.expressions import Call, Date, Distribution, Expression, Name, Number, nodes
from switchray.spec.sections.priors import Known, check_arguments
from switchray.spec.text.parse import parse_entry
from switchray.spec.text.place import Place

Entry = Expression | Distribution
KEY = "data.simulate"


@dataclass(frozen=True)
class Parser:
    """Parses entries of `data.simulate`; `key` is the entry's place, for messages."""

    calendar: Calendar | None  # where times are dates

    def entry(self, text: float | str, key: str, names: Collection[str] = ()) -> Entry:
        """An expression or distribution that may use `names`."""
        where = f"{KEY}.{key}"
        entry = parse_entry(text, where, names)
        for node in nodes(entry):
            if isinstance(node, Name) and node.name not in names:
                hint = did_you_mean(node.name, names) if names else "write numbers here"
                raise InputError(f"{where}: unknown name `{node.name}`; {hint}")
            if isinstance(node, Date) and self.calendar is None:
                raise InputError(f"{where}: this is a date, but `times` are numbers; use one kind")
            if not isinstance(node, Name | Number | Date | Call):
                raise InputError(f"{where}: nothing is simulated yet; write it without the data")
        if isinstance(entry, Distribution):
            check_arguments(entry, Known({}, self.calendar), Place(where))
        elif not np.isfinite(constant(entry, self.calendar) or 0.0):
            raise InputError(f"{where}: `{text}` is not finite; write an ordinary number")
        return entry

    def number(self, text: float | str, key: str) -> float:
        """The value of a constant expression or a date."""
        entry = self.entry(text, key)
        if isinstance(entry, Distribution):
            raise InputError(f"{KEY}.{key}: write a number here, not a distribution")
        return constant(entry, self.calendar) or 0.0
