"""Distributions of counts. Their tails are incomplete gamma and beta functions."""

from math import inf
from typing import Any

import numpy as np

from switchray.distributions.base import DistributionFamily, positive_or_nan
from switchray.distributions.special import Tails

# A mean count that is zero in theory can come out of a solver just below it.
_ROUNDING = 1e-7
_LARGEST_COUNT = 1e18  # that NumPy's generators can draw
# With a larger concentration the tails' formula loses more digits than it differs from Poisson's.
_MOST_CONCENTRATION = 1e10


class CountFamily(DistributionFamily):
    """A family on 0, 1, 2 and so on. A tail at x is that at the whole number below x."""

    discrete = True
    placeholder = 0.0

    def support(self, *arguments: Any) -> tuple[Any, Any]:
        """From 0 up."""
        return 0.0, inf

    def data_term(self, x: Any) -> Any:
        """-log x!"""
        return -self.special.log_gamma(x + 1)

    def _quantile(self, z: Any, *arguments: Any) -> Any:
        """The smallest count with P(X <= count) >= Φ(z): by doubling, then by bisection."""
        xp, loop = self.xp, self.special.while_loop

        def too_low(count: Any) -> Any:
            return self.normal_score(count, *arguments) < z

        def doubled(high: Any) -> Any:
            return xp.where(too_low(high), 2 * high, high)

        def middle(low: Any, high: Any) -> Any:
            return xp.floor((low + high) / 2)

        def is_wide(ends: tuple[Any, Any]) -> Any:
            return xp.any((middle(*ends) > ends[0]) & (middle(*ends) < ends[1]))

        def halved(ends: tuple[Any, Any]) -> tuple[Any, Any]:
            count = middle(*ends)
            rises = too_low(count)
            return xp.where(rises, count, ends[0]), xp.where(rises, ends[1], count)

        one = self._if_valid(1 + 0.0 * z, list(arguments))
        high = loop(lambda high: xp.any(too_low(high)), doubled, one)
        return loop(is_wide, halved, (-one, high))[1]

    def _log_beyond(self, limit: Any, is_above: Any, *arguments: Any) -> Any:
        highest_below = self.xp.where(is_above, limit, self.xp.ceil(limit) - 1)
        return super()._log_beyond(highest_below, is_above, *arguments)

    def _moved_inside(self, x: Any, arguments: list[Any]) -> tuple[Any, Any, Any]:
        low, high = self.support(*arguments)
        count = self.xp.floor(x)
        below, above = count < low, count >= high
        return self.xp.where(below | above, 0.0, count), below, above


class Poisson(CountFamily):
    """Poisson(rate)"""

    def support(self, rate: Any) -> tuple[Any, Any]:
        """From 0 up, or only 0 at a rate of 0."""
        return 0.0, self.xp.where(rate <= 0, 0.0, inf)

    def is_valid(self, rate: Any) -> Any:
        """Whether the rate is 0 or more, but for rounding."""
        return rate > -_ROUNDING

    def log_kernel(self, x: Any, rate: Any) -> Any:
        """The log probability, less -log x!."""
        return self._if_valid(self.special.x_log_y(x, rate) - rate, [rate])

    def centre(self, rate: Any) -> Any:
        """The mean."""
        return rate

    def _log_tails(self, x: Any, rate: Any) -> Tails:
        log_rate = self.special.log(self.xp.where(rate <= 0, 1.0, rate))
        upper, lower = self.special.gamma_tails(log_rate, x + 1)
        return lower, upper

    def _draw(self, rng: np.random.Generator, rate: Any) -> np.ndarray:
        usable = self.is_valid(rate) & (rate < _LARGEST_COUNT)
        return np.where(usable, rng.poisson(np.where(usable, rate, 0.0).clip(0)), np.nan)


class NegativeBinomial2(CountFamily):
    """NegativeBinomial2(mean, concentration), with the variance mean + mean² / concentration."""

    def support(self, mean: Any, size: Any) -> tuple[Any, Any]:
        """From 0 up, or only 0 at a mean of 0."""
        return 0.0, self.xp.where(mean <= 0, 0.0, inf)

    def is_valid(self, mean: Any, size: Any) -> Any:
        """Whether the mean is 0 or more, but for rounding, and the concentration is positive."""
        return (mean > -_ROUNDING) & (size > 0)

    def log_kernel(self, x: Any, mean: Any, size: Any) -> Any:
        """The log probability, less -log x!."""
        special = self.special
        kernel = special.x_log_y(x, mean / (mean + size)) - size * special.log1p(mean / size)
        return self._if_valid(kernel + special.log_rising(size, x), [mean, size])

    def centre(self, mean: Any, size: Any) -> Any:
        """The mean."""
        return mean

    def _log_tails(self, x: Any, mean: Any, size: Any) -> Tails:
        size = self.xp.minimum(size, _MOST_CONCENTRATION)
        logit = self.special.log(size / self.xp.where(mean <= 0, 1.0, mean))
        return self.special.beta_tails(logit, size, x + 1)

    def _draw(self, rng: np.random.Generator, mean: Any, size: Any) -> np.ndarray:
        mixing = rng.standard_gamma(positive_or_nan(size)) / positive_or_nan(size)
        return Poisson(self.special).draw(rng, mean * mixing)


class Binomial(CountFamily):
    """Binomial(total_count, probs)"""

    def support(self, count: Any, probs: Any) -> tuple[Any, Any]:
        """From 0 to the count, or only one of the two where success is impossible or certain."""
        return self.xp.where(probs >= 1, count, 0.0), self.xp.where(probs <= 0, 0.0, count)

    def is_valid(self, count: Any, probs: Any) -> Any:
        """Whether the count is 0 or more and `probs` a probability, but for rounding."""
        return (count >= 0) & (probs > -_ROUNDING) & (probs < 1 + _ROUNDING)

    def log_kernel(self, x: Any, count: Any, probs: Any) -> Any:
        """The log probability, less -log x!."""
        special = self.special
        kernel = special.x_log_y(x, probs) + special.x_log_y(count - x, 1 - probs)
        kernel += special.log_rising(count - x + 1, x)
        return self.xp.where(self.is_valid(count - x, probs), kernel, np.nan)

    def centre(self, count: Any, probs: Any) -> Any:
        """The mean."""
        return count * probs

    def _log_tails(self, x: Any, count: Any, probs: Any) -> Tails:
        special, xp = self.special, self.xp
        probs = xp.where((probs <= 0) | (probs >= 1), 0.5, probs)
        logit = special.log1p(-probs) - special.log(probs)
        return special.beta_tails(logit, xp.where(count > x, count - x, 1.0), x + 1)

    def _draw(self, rng: np.random.Generator, count: Any, probs: Any) -> np.ndarray:
        usable = self.is_valid(count, probs) & (count < _LARGEST_COUNT)
        trials = np.where(usable, np.round(count), 0).astype(np.int64)
        return np.where(usable, rng.binomial(trials, np.where(usable, probs, 0).clip(0, 1)), np.nan)


class Bernoulli(CountFamily):
    """Bernoulli(probs), which is Binomial(1, probs)."""

    def support(self, probs: Any) -> tuple[Any, Any]:
        """0 and 1, or only one of them where success is impossible or certain."""
        return Binomial(self.special).support(1.0, probs)

    def is_valid(self, probs: Any) -> Any:
        """Whether `probs` is a probability, but for rounding."""
        return Binomial(self.special).is_valid(1.0, probs)

    def log_kernel(self, x: Any, probs: Any) -> Any:
        """The whole log probability."""
        kernel = self.special.x_log_y(x, probs) + self.special.x_log_y(1 - x, 1 - probs)
        return self._if_valid(kernel, [probs])

    def centre(self, probs: Any) -> Any:
        """The mean."""
        return probs

    def _log_tails(self, x: Any, probs: Any) -> Tails:
        probs = self.xp.where((probs <= 0) | (probs >= 1), 0.5, probs)
        return self.special.log1p(-probs) + 0.0 * x, self.special.log(probs) + 0.0 * x

    def _draw(self, rng: np.random.Generator, probs: Any) -> np.ndarray:
        return Binomial(self.special).draw(rng, 1.0, probs)
