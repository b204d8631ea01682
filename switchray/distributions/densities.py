"""The observation families' records under their earlier names."""

import numpy as np

from switchray.distributions.families import family_named
from switchray.distributions.real_line import Normal
from switchray.distributions.special import HALF_LOG_2PI as HALF_LOG_2PI
from switchray.distributions.special_jax import JaxFunctions
from switchray.spec.families import FAMILIES

LOG_DENSITIES = {name: family_named(name, "jax").log_kernel for name in FAMILIES}
normal_by_variance = Normal(JaxFunctions()).log_density_by_variance


def data_term(family: str, y: np.ndarray) -> np.ndarray:
    """See `DistributionFamily.data_term`."""
    return family_named(family).data_term(y)


def placeholder(family: str) -> float:
    """See `DistributionFamily.placeholder`."""
    return family_named(family).placeholder


def draw(family: str, arguments: tuple[np.ndarray, ...], rng: np.random.Generator) -> np.ndarray:
    """See `DistributionFamily.draw`."""
    return family_named(family).draw(rng, *arguments)
