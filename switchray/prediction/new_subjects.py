"""Draws of a fit's parameters, carried over to a dataset with other subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from switchray.distributions.bounded import Truncated
from switchray.distributions.families import family_named
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.ordering import slacks

_MOST_TRIES = 200  # to put a new subject's times of change in order


def points(layout: ParameterLayout, values: Mapping[str, Any], draws: int) -> np.ndarray:
    """x[draw, unknown] from values that broadcast to [draw, 1] or [draw, subject]."""
    parts = [np.broadcast_to(values[name], (draws, at.size)) for name, at in layout.indices.items()]
    return np.concatenate([np.zeros((draws, 0)), *parts], axis=1)


def for_subjects(
    fitted: ParameterLayout, x: np.ndarray, layout: ParameterLayout, rng: np.random.Generator
) -> np.ndarray:
    """The draws x[draw, unknown] of `fitted`, in a layout of the same model for other subjects.

    A new subject's own parameters come from their priors, given each draw of the priors' parents.
    Those without a prior are a fitted subject's, picked at random for each draw.
    """
    known = {subject: index for index, subject in enumerate(fitted.dataset.subjects)}
    sources = np.array([known.get(subject, -1) for subject in layout.dataset.subjects])
    values = fitted.scope(x).values
    wanted = np.tile(sources < 0, (len(x), 1))
    own = [name for name, at in layout.indices.items() if at.ndim]
    moved = points(layout, {**values, **{name: values[name][:, sources] for name in own}}, len(x))
    for _ in range(_MOST_TRIES):
        if not wanted.any():
            break
        picked = rng.integers(len(known), size=wanted.shape)
        for name in own:  # parents first
            if layout.model.parameters[name].prior is None:
                drawn = np.take_along_axis(values[name], picked, axis=1)
            else:
                drawn = _from_prior(layout, name, moved, rng.standard_normal(wanted.shape))
            at = layout.indices[name]
            moved[:, at] = np.where(wanted, drawn, moved[:, at])
        wanted &= sum((slack < 0 for slack in slacks(layout, moved)), np.zeros(wanted.shape)) > 0
    return moved


def _from_prior(layout: ParameterLayout, name: str, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The prior's quantiles at the normal scores z[draw, subject], within `min` and `max`."""
    parameter, scope = layout.model.parameters[name], layout.scope(x)
    assert parameter.prior is not None
    arguments = (*parameter.prior.arguments, parameter.lower, parameter.upper)
    family = Truncated(family_named(parameter.prior.family))
    return np.asarray(family.quantile(z, *map(scope.evaluate, arguments)))
