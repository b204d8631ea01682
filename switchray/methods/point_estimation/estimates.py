"""An optimum as rows of the summary, and as arrays to store."""

from collections.abc import Iterator
from math import nan

import numpy as np

from switchray.methods.point_estimation.covariance import Uncertainty
from switchray.methods.point_estimation.objective import Points
from switchray.methods.point_estimation.profile import Profile
from switchray.methods.reporting import Z_95
from switchray.methods.result import Estimate, Groups, Variable
from switchray.parameters.derived import derived_values
from switchray.parameters.layout import ParameterLayout

_BOUND = {-1: "min", 0: "", 1: "max"}


def estimates(
    layout: ParameterLayout, x: np.ndarray, found: Uncertainty, profiles: dict[int, Profile]
) -> Iterator[Estimate]:
    errors = found.errors(np.eye(len(x)))
    for j, (name, subject) in enumerate(layout.unknowns):
        yield _row(name, subject, x[j], errors[j], profiles.get(j), _BOUND[found.at_bound[j]])

    steps = np.maximum(
        1e-4 * np.minimum(found.scale, np.abs(x) + (x == 0)), 1e3 * np.spacing(abs(x))
    )
    # A quantity such as sqrt(variance) has no value beyond a bound.
    above, below = x + steps * (found.at_bound < 1), x - steps * (found.at_bound > -1)
    axes = np.eye(len(x), dtype=bool)
    points = np.vstack([x, np.where(axes, above, x), np.where(axes, below, x)])
    for name, values in derived_values(layout, points).items():
        subjects = layout.dataset.subjects if values.ndim > 1 else (None,)
        values = values.reshape(len(points), -1).T
        with np.errstate(invalid="ignore"):
            slopes = (values[:, 1 : len(x) + 1] - values[:, len(x) + 1 :]) / (above - below)
            errors = found.errors(slopes)
        for subject, value, error in zip(subjects, values[:, 0], errors, strict=True):
            yield _row(name, subject, value, error)


def groups(ends: Points, found: Uncertainty, profiles: dict[int, Profile]) -> Groups:
    ends, size = ends.best(len(ends.values)), len(found.scale)
    known = np.where(found.undetermined, nan, 1.0)
    stored = {
        "optimisation": {
            "start_value": Variable(("start",), np.where(ends.values > -np.inf, ends.values, nan)),
            "start_estimate": Variable(("start", "parameter"), ends.x),
            "covariance": Variable(
                ("parameter", "parameter_2"), found.covariance * np.outer(known, known)
            ),
        }
    }
    if profiles:
        curves = np.full((2, size, max(len(each.values) for each in profiles.values())), nan)
        thresholds = np.full(size, nan)
        for j, each in profiles.items():
            curves[:, j, : len(each.values)] = each.values, each.drops
            thresholds[j] = each.threshold
        stored["profile"] = {
            "value": Variable(("parameter", "profile_point"), curves[0]),
            "drop": Variable(("parameter", "profile_point"), curves[1]),
            "threshold": Variable(("parameter",), thresholds),
        }
    return stored


def _row(
    name: str,
    subject: str | None,
    value: float,
    error: float,
    profile: Profile | None = None,
    at_bound: str = "",
) -> Estimate:
    value, error = float(value), float(error)
    lower, upper = profile[:2] if profile else (value - Z_95 * error, value + Z_95 * error)
    extra: dict[str, float | str] = {
        "t": value / error if error > 0 else nan,
        "interval": "profile" if profile else "wald",
        "at_bound": at_bound,
    }
    return Estimate(name, value, error, float(lower), float(upper), subject=subject, extra=extra)
