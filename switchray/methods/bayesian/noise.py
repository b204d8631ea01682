"""The unknowns that are noise levels, and whether the data leaves them any noise to explain."""

import numpy as np

from switchray.parameters.prior_transform import PriorTransform
from switchray.spec.expressions import Distribution
from switchray.spec.families import FAMILIES
from switchray.spec.model import Model

# Of the prior's median. On exact data a noise level falls for ever, and the first search already
# takes it below this.
_TINY = 1e-3


def noise_parameters(model: Model) -> list[str]:
    """The unknowns that set the spread of an observation around its centre."""
    regime = model.regimes[0]
    spreads = [
        argument
        for entry in regime.observations.values()
        if isinstance(entry, Distribution) and entry.family != "Gamma"
        for name, argument in zip(FAMILIES[entry.family].arguments, entry.arguments, strict=True)
        if name in ("scale", "concentration", "df")
    ]
    spreads += regime.autocorrelation.values()
    names = regime.names(*spreads)
    switched = [v for n, each in model.switching.items() if n in names for v in each.values]
    return [name for name in model.estimated if name in names | regime.names(*switched)]


def tiny_noise(prior: PriorTransform, x: np.ndarray) -> list[str]:
    """The noise levels that are far below their priors in the draws x[..., unknown]."""
    layout, medians = prior.layout, prior.constrain(np.zeros(prior.size))
    tiny = np.median(np.abs(x).reshape(-1, prior.size), axis=0) < _TINY * medians
    return [name for name in noise_parameters(layout.model) if tiny[layout.indices[name]].any()]
