"""An optimum as rows of the summary, and as arrays to store."""

from collections.abc import Iterator
from math import isnan, nan

import numpy as np

from switchray.methods.point_estimation.solution import Solution
from switchray.methods.reporting import Z_95
from switchray.methods.result import Estimate, Groups, Variable
from switchray.optimisation.covariance import Covariance
from switchray.optimisation.profile import Profile
from switchray.parameters.derived import derived_values

_BOUND = {-1: "min", 0: "", 1: "max"}


def estimates(solution: Solution, covariance: Covariance) -> Iterator[Estimate]:
    """A row for each unknown, and by the delta method for each derived quantity."""
    layout, x, profiles = solution.problem.layout, solution.optimum.x, solution.profiles
    errors = covariance.standard_errors(np.eye(len(x)))
    for j, (name, subject) in enumerate(layout.unknowns):
        yield _row(name, subject, x[j], errors[j], profiles.get(j), _BOUND[covariance.at_bound[j]])

    steps = np.maximum(
        1e-4 * np.minimum(covariance.scale, np.abs(x) + (x == 0)), 1e3 * np.spacing(abs(x))
    )
    # A quantity such as sqrt(variance) has no value beyond a bound.
    above, below = x + steps * (covariance.at_bound < 1), x - steps * (covariance.at_bound > -1)
    axes = np.eye(len(x), dtype=bool)
    points = np.vstack([x, np.where(axes, above, x), np.where(axes, below, x)])
    for name, values in derived_values(layout, points).items():
        subjects = layout.dataset.subjects if values.ndim > 1 else (None,)
        values = values.reshape(len(points), -1).T
        with np.errstate(invalid="ignore"):
            slopes = (values[:, 1 : len(x) + 1] - values[:, len(x) + 1 :]) / (above - below)
            errors = covariance.standard_errors(slopes)
        for subject, value, error in zip(subjects, values[:, 0], errors, strict=True):
            yield _row(name, subject, value, error)


def groups(solution: Solution, covariance: Covariance) -> Groups:
    """Each start's local optimum (the best first), the covariance matrix, and the profiles."""
    optima = solution.local_optima.best(len(solution.local_optima.values))
    profiles, size = solution.profiles, len(covariance.scale)
    known = np.where(covariance.undetermined, nan, 1.0)
    stored = {
        "optimisation": {
            "start_value": Variable(
                ("start",), np.where(optima.values > -np.inf, optima.values, nan)
            ),
            "start_estimate": Variable(("start", "parameter"), optima.x),
            "covariance": Variable(
                ("parameter", "parameter_2"), covariance.matrix * np.outer(known, known)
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
    error = nan if isnan(lower) else error
    extra: dict[str, float | str] = {
        "t": value / error if error > 0 else nan,
        "interval": "profile" if profile else "wald",
        "at_bound": at_bound,
    }
    return Estimate(name, value, error, float(lower), float(upper), subject=subject, extra=extra)
