"""Every prior and observation family, as a model file writes it and as SciPy computes it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Prior(NamedTuple):
    """A family, placed near `centre` with a spread of about `width`."""

    family: str
    centre: float
    width: float
    is_positive: bool  # whether it has `min: 0`

    def written(self, scale: float, shift: float) -> dict[str, Any]:
        """The entry of a parameter that is `shift + scale *` this one."""
        arguments = _PRIORS[self.family][0](shift + scale * self.centre, scale * self.width)
        entry = {"prior": f"{self.family}({', '.join(repr(float(a)) for a in arguments)})"}
        return entry | ({"min": 0} if self.is_positive else {})

    def exact(self) -> tuple[Any, float, float]:
        """SciPy's distribution, and the interval to which it is restricted."""
        place, distribution = _PRIORS[self.family]
        arguments = place(self.centre, self.width)
        whole = distribution(*arguments)
        low, high = arguments[2:] if self.family.startswith("Truncated") else whole.support()
        return whole, max(low, 0.0) if self.is_positive else low, high


def _laplace(loc: Any, scale: Any) -> Any:
    """The log density of `stats.laplace` underflows."""
    return stats.laplace_asymmetric(1, loc, scale)


def _gamma(centre: float, width: float) -> tuple[float, float]:
    return (centre / width) ** 2, centre / width**2


def _beta(centre: float, width: float) -> tuple[float, float]:
    mean, size = min(centre, 0.9), (centre / width) ** 2
    return size * mean + 0.1, size * (1 - mean) + 0.1


# Each has its arguments from a centre and a width, and SciPy's distribution from the arguments.
_PRIORS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "Normal": (lambda c, w: (c, w), stats.norm),
    "StudentT": (lambda c, w: (5, c, w), stats.t),
    "Cauchy": (lambda c, w: (c, w), stats.cauchy),
    "Laplace": (lambda c, w: (c, w), _laplace),
    "Logistic": (lambda c, w: (c, w), stats.logistic),
    "Gumbel": (lambda c, w: (c, w), stats.gumbel_r),
    "TruncatedNormal": (lambda c, w: (c, w, c - w, math.inf), lambda c, w, *_: stats.norm(c, w)),
    "TruncatedCauchy": (
        lambda c, w: (c, w, c - w, c + 9 * w),
        lambda c, w, *_: stats.cauchy(c, w),
    ),
    "Uniform": (lambda c, w: (c - 2 * w, c + 2 * w), lambda a, b: stats.uniform(a, b - a)),
    "LogNormal": (
        lambda c, w: (math.log(c), math.log1p(w / c)),
        lambda loc, scale: stats.lognorm(scale, 0, math.exp(loc)),
    ),
    "LogUniform": (lambda c, w: (c * c / (c + 3 * w), c + 3 * w), stats.loguniform),
    "HalfNormal": (lambda c, w: (c,), lambda scale: stats.halfnorm(0, scale)),
    "HalfCauchy": (lambda c, w: (c,), lambda scale: stats.halfcauchy(0, scale)),
    "Exponential": (lambda c, w: (1 / c,), lambda rate: stats.expon(0, 1 / rate)),
    "Gamma": (_gamma, lambda shape, rate: stats.gamma(shape, 0, 1 / rate)),
    "InverseGamma": (
        lambda c, w: ((c / w) ** 2, c**3 / w**2),
        lambda shape, rate: stats.invgamma(shape, 0, rate),
    ),
    "Weibull": (lambda c, w: (c, 0.3 + c / w), lambda scale, k: stats.weibull_min(k, 0, scale)),
    "Pareto": (lambda c, w: (c / 2, 0.3 + c / w), lambda scale, a: stats.pareto(a, 0, scale)),
    "Chi2": (lambda c, w: (c,), stats.chi2),
    "Beta": (_beta, stats.beta),
}
PRIOR_FAMILIES = tuple(_PRIORS)
LOCATION_FAMILIES = PRIOR_FAMILIES[:9]  # which can be shifted, as a time's prior must
UNSCALABLE = ("Chi2", "Beta")  # whose units cannot be changed


class Observation(NamedTuple):
    """A distribution around a mean `m` of about 12, with a relative spread `s`."""

    written: str
    exact: Callable[[Any, Any], Any]  # of m and s
    has_units: bool = True


OBSERVATIONS = (
    Observation("Normal(m, 12 * s * unit)", lambda m, s: stats.norm(m, 12 * s)),
    Observation("LogNormal(log(m), s)", lambda m, s: stats.lognorm(s, 0, m)),
    Observation("StudentT(4, m, 12 * s * unit)", lambda m, s: stats.t(4, m, 12 * s)),
    Observation("Cauchy(m, 6 * s * unit)", lambda m, s: stats.cauchy(m, 6 * s)),
    Observation("Laplace(m, 12 * s * unit)", lambda m, s: _laplace(m, 12 * s)),
    Observation("Exponential(1 / m)", lambda m, s: stats.expon(0, m)),
    Observation("Gamma(4 / s, 4 / s / m)", lambda m, s: stats.gamma(4 / s, 0, s * m / 4)),
    Observation("Beta(m / unit, 3 / s)", lambda m, s: stats.beta(m, 3 / s), False),
    Observation("Poisson(m / unit)", lambda m, s: stats.poisson(m), False),
    Observation(
        "NegativeBinomial2(m / unit, 3 / s)",
        lambda m, s: stats.nbinom(3 / s, 3 / (3 + s * np.where(m >= 0, m, np.nan))),
        False,
    ),
    Observation(
        "Binomial(40, m / (m + 15 * unit))", lambda m, s: stats.binom(40, m / (m + 15)), False
    ),
    Observation(
        "Bernoulli(m / (m + 15 * unit))", lambda m, s: stats.bernoulli(m / (m + 15)), False
    ),
)
