"""Distributions on an interval, and the truncation of any other to one."""

import math
from typing import Any

import numpy as np

from switchray.distributions.base import DistributionFamily, positive_or_nan
from switchray.distributions.special import LOG_SMALLEST, Tails

_BELOW_ONE = 1 - 2.0**-53
# Stands in for an infinite normal score, which would make gradients NaN. Its square is finite.
_FARTHEST_SCORE = 1e100


class Uniform(DistributionFamily):
    """Uniform(low, high)"""

    def support(self, low: Any, high: Any) -> tuple[Any, Any]:
        """From `low` to `high`."""
        return low, high

    def is_valid(self, low: Any, high: Any) -> Any:
        """Whether `low` is below `high`."""
        return low < high

    def log_kernel(self, x: Any, low: Any, high: Any) -> Any:
        """The whole log density."""
        return -self.special.log(high - low)

    def _log_tails(self, x: Any, low: Any, high: Any) -> Tails:
        log = self.special.log
        return log((x - low) / (high - low)), log((high - x) / (high - low))

    def _quantile(self, z: Any, low: Any, high: Any) -> Any:
        return low + (high - low) * self.special.ndtr(z)


class LogUniform(Uniform):
    """LogUniform(low, high), whose logarithm is uniform."""

    def is_valid(self, low: Any, high: Any) -> Any:
        """Whether `low` is positive and below `high`."""
        return (low > 0) & (low < high)

    def log_kernel(self, x: Any, low: Any, high: Any) -> Any:
        """The whole log density."""
        return -self.special.log(x * self.special.log(high / low))

    def _log_tails(self, x: Any, low: Any, high: Any) -> Tails:
        log = self.special.log
        return log(log(x / low) / log(high / low)), log(log(high / x) / log(high / low))

    def _quantile(self, z: Any, low: Any, high: Any) -> Any:
        return low * self.xp.exp(self.special.log(high / low) * self.special.ndtr(z))


class Beta(DistributionFamily):
    """Beta(a, b)"""

    positive = (0, 1)

    def support(self, a: Any, b: Any) -> tuple[Any, Any]:
        """From 0 to 1."""
        return 0.0, 1.0

    def log_kernel(self, x: Any, a: Any, b: Any) -> Any:
        """The whole log density."""
        kernel = self.special.log_power(x, a - 1) + self.special.log_power(1 - x, b - 1)
        return self._if_valid(kernel - self.special.log_beta(a, b), [a, b])

    def centre(self, a: Any, b: Any) -> Any:
        """The mean."""
        return a / (a + b)

    def _log_tails(self, x: Any, a: Any, b: Any) -> Tails:
        return self.special.beta_tails(self.special.log(x) - self.special.log1p(-x), a, b)

    def _quantile(self, z: Any, a: Any, b: Any) -> Any:
        x = self.special.expit(self.special.logit_beta_quantile(z, a, b))
        return self.xp.clip(x, math.exp(LOG_SMALLEST), _BELOW_ONE)

    def _draw(self, rng: np.random.Generator, a: Any, b: Any) -> np.ndarray:
        return rng.beta(positive_or_nan(a), positive_or_nan(b))


class Truncated(DistributionFamily):
    """Another family, restricted to an interval and renormalised for each value of its arguments.

    The arguments are that family's, then `low` and `high`, which may be infinite. The work is
    done in its normal scores, so the interval may lie anywhere in its tails.
    """

    def __init__(self, whole: DistributionFamily) -> None:
        super().__init__(whole.special)
        self.whole = whole

    def support(self, *arguments: Any) -> tuple[Any, Any]:
        """The part of the whole family's support that lies from `low` to `high`."""
        *given, low, high = arguments
        lowest, highest = self.whole.support(*given)
        return self.xp.maximum(low, lowest), self.xp.minimum(high, highest)

    def is_valid(self, *arguments: Any) -> Any:
        """Whether the whole family's arguments are valid, and the interval meets its support."""
        low, high = self.support(*arguments)
        return self.whole.is_valid(*arguments[:-2]) & (low < high)

    @np.errstate(all="ignore")
    def log_mass(self, *arguments: Any) -> Any:
        """The log probability of the interval under the whole family."""
        return self.special.log_normal_mass(*self.limits(*arguments))

    def log_kernel(self, x: Any, *arguments: Any) -> Any:
        """The whole log density."""
        return self.whole.log_kernel(x, *arguments[:-2]) - self.log_mass(*arguments)

    def _log_tails(self, x: Any, *arguments: Any) -> Tails:
        low, high = self.limits(*arguments)
        z, mass = self.whole.normal_score(x, *arguments[:-2]), self.special.log_normal_mass
        return mass(low, z) - mass(low, high), mass(z, high) - mass(low, high)

    def _quantile(self, z: Any, *arguments: Any) -> Any:
        *given, low, high = arguments
        score = self.special.truncated_normal_quantile(z, *self.limits(*arguments))
        return self.xp.clip(self.whole.quantile(score, *given), low, high)  # against rounding

    def limits(self, *arguments: Any) -> list[Any]:
        """The normal scores of `low` and `high`."""
        *given, low, high = arguments

        def limit(bound: Any) -> Any:
            if isinstance(bound, float) and math.isinf(bound):
                return math.copysign(_FARTHEST_SCORE, bound)
            score = self.whole.normal_score(bound, *given)
            return self.xp.clip(score, -_FARTHEST_SCORE, _FARTHEST_SCORE)

        return [limit(low), limit(high)]
