"""Each prior as SciPy's distribution, for its density and its distribution function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats


class _TruncatedCauchy:
    def __init__(self, loc: Any, scale: Any, low: Any, high: Any) -> None:
        self.whole, self.low, self.high = stats.cauchy(loc, scale), low, high
        self.mass = self.whole.cdf(high) - self.whole.cdf(low)

    def logpdf(self, x: Any) -> Any:
        inside = (x >= self.low) & (x <= self.high)
        return np.where(inside, self.whole.logpdf(x) - np.log(self.mass), -np.inf)

    def cdf(self, x: Any) -> Any:
        return np.clip((self.whole.cdf(x) - self.whole.cdf(self.low)) / self.mass, 0, 1)

    def sf(self, x: Any) -> Any:
        return np.clip((self.whole.sf(x) - self.whole.sf(self.high)) / self.mass, 0, 1)


def _truncated_normal(loc: Any, scale: Any, low: Any, high: Any) -> tuple[Any, ...]:
    return stats.truncnorm, (low - loc) / scale, (high - loc) / scale, loc, scale


# The distribution and its arguments: freezing one takes longer than evaluating it.
_SCIPY: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Normal": lambda loc, scale: (stats.norm, loc, scale),
    "LogNormal": lambda loc, scale: (stats.lognorm, scale, 0, np.exp(loc)),
    "StudentT": lambda df, loc, scale: (stats.t, df, loc, scale),
    "Cauchy": lambda loc, scale: (stats.cauchy, loc, scale),
    "Laplace": lambda loc, scale: (stats.laplace, loc, scale),
    "Logistic": lambda loc, scale: (stats.logistic, loc, scale),
    "Gumbel": lambda loc, scale: (stats.gumbel_r, loc, scale),
    "TruncatedNormal": _truncated_normal,
    "TruncatedCauchy": lambda *arguments: (_TruncatedCauchy(*arguments),),
    "HalfNormal": lambda scale: (stats.halfnorm, 0, scale),
    "HalfCauchy": lambda scale: (stats.halfcauchy, 0, scale),
    "Uniform": lambda low, high: (stats.uniform, low, high - low),
    "LogUniform": lambda low, high: (stats.loguniform, low, high),
    "Exponential": lambda rate: (stats.expon, 0, 1 / rate),
    "Gamma": lambda shape, rate: (stats.gamma, shape, 0, 1 / rate),
    "InverseGamma": lambda shape, rate: (stats.invgamma, shape, 0, rate),
    "Chi2": lambda df: (stats.chi2, df),
    "Beta": lambda a, b: (stats.beta, a, b),
    "Weibull": lambda scale, shape: (stats.weibull_min, shape, 0, scale),
    "Pareto": lambda scale, alpha: (stats.pareto, alpha, 0, scale),
}


def log_density(family: str, x: np.ndarray, arguments: list[Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        distribution, *given = _SCIPY[family](*arguments)
        return distribution.logpdf(x, *given)


def normal_score(family: str, x: np.ndarray, arguments: list[Any]) -> np.ndarray:
    """The inverse of `quantiles.quantile`."""
    with np.errstate(all="ignore"):
        distribution, *given = _SCIPY[family](*arguments)
        below, above = distribution.cdf(x, *given), distribution.sf(x, *given)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))
