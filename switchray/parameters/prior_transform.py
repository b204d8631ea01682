"""The space in which the prior is standard normal: where samplers work.

Each unknown is its prior's quantile of `z`, given the unknowns before it. Ordered times and
`min` and `max` restrict the prior to an allowed region, on which it is renormalised.
The bounds of a hierarchical or per-subject prior are part of its quantile instead: rejecting
draws would pull on its parents, and leave hardly any draw once there are many subjects.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from switchray.distributions import truncation
from switchray.distributions.quantiles import quantile
from switchray.errors import FitError
from switchray.evaluation.scope import Backend, Scope
from switchray.parameters.layout import ParameterLayout
from switchray.parameters.ordering import in_order, interchangeable_times
from switchray.spec.expressions import Distribution, Name, Number, nodes
from switchray.spec.families import FAMILIES
from switchray.spec.priors import must_be_positive

_UNBOUNDED = (Number(-math.inf), Number(math.inf))
_MOST_TRIES = 2**23
_MASS_FROM = 8000  # allowed draws, which give the mass to about 1%


class PriorTransform:
    def __init__(self, layout: ParameterLayout) -> None:
        self.layout = layout
        self.size = len(layout.unknowns)
        self.sortable = interchangeable_times(layout)
        entries = {name: layout.model.parameters[name] for name in layout.columns}
        self._children = {
            name
            for name, each in entries.items()
            if each.prior and layout.model.regimes[0].names(each.prior) & entries.keys()
        }
        bounded = {name for name, each in entries.items() if (each.lower, each.upper) != _UNBOUNDED}
        self._cut = {
            name for name in bounded if name in self._children or entries[name].per_subject
        }
        self._bounded = bool(bounded or self._children)
        self._ordered = any(len(each.times) > 1 for each in layout.model.switching.values())

    def constrain(self, z: Any, backend: Backend = "numpy") -> Any:
        """x[..., unknown] on the natural scale."""
        values: dict[Any, Any] = dict(self.layout.constants)
        scope = Scope(values, self.layout.model.regimes[0].let, backend)
        for name, prior, columns in self._priors():
            arguments = [scope.evaluate(argument) for argument in prior.arguments]
            score = z[..., columns]
            if name in self._cut:
                limits = self._limits(name, prior, scope)
                score = quantile("TruncatedNormal", score, [0.0, 1.0, *limits], backend)
            values[name] = quantile(prior.family, score, arguments, backend)
        parts = [values[name] for name in self.layout.columns]
        if backend == "jax":
            import jax.numpy as jnp

            return jnp.concatenate([z[..., :0], *parts], axis=-1)
        return np.concatenate([z[..., :0], *parts], axis=-1)

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        from switchray.distributions.priors import normal_score

        z = self._by_prior(normal_score, x)
        for columns, limits in self._cuts(x):
            z[..., columns] = normal_score("TruncatedNormal", z[..., columns], [0.0, 1.0, *limits])
        return z

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        """The density on the natural scale; -inf outside the allowed region."""
        from switchray.distributions.priors import log_density

        with np.errstate(invalid="ignore"):
            densities = self._by_prior(log_density, x)
            for columns, limits in self._cuts(x):
                densities[..., columns] -= truncation.log_share(*limits)
            total = densities.sum(axis=-1) - self.log_mass
        return np.where(self.allowed(x) & ~np.isnan(total), total, -np.inf)

    def pull_back(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in x as a gradient in z, by central differences of the quantiles."""
        step = 1e-5

        def slopes(direction: Any) -> np.ndarray:
            return (self.constrain(z + step * direction) - self.constrain(z - step * direction)) / (
                2 * step
            )

        parents = self._parents
        pulled = gradient * slopes(~parents)
        for index in np.flatnonzero(parents):
            pulled[..., index] = (gradient * slopes(np.eye(self.size)[index])).sum(axis=-1)
        return pulled

    def allowed(self, x: Any, backend: Backend = "numpy") -> Any:
        """bool[...] from x[..., unknown]."""
        inside = np.ones(x.shape[:-1], bool)
        if self._bounded:
            scope = self.layout.scope(x, backend)
            for name, prior, columns in self._priors():
                entry, values = self.layout.model.parameters[name], x[..., columns]
                lower, upper = scope.evaluate(entry.lower), scope.evaluate(entry.upper)
                exists = _exists(prior, scope) if name in self._children else True
                inside = ((values >= lower) & (values <= upper) & exists).all(axis=-1) & inside
        return in_order(self.layout, x, backend) & inside if self._ordered else inside

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """z[count, unknown] from the restricted prior."""
        return self._allowed_draws(count, rng)[0][:count]

    @cached_property
    def log_mass(self) -> float:
        """Of the allowed region, under the unrestricted prior."""
        if not (self._bounded or self._ordered):
            return 0.0
        z, tries = self._allowed_draws(_MASS_FROM, np.random.default_rng(0), enough=100)
        orders = sum(math.lgamma(len(group) + 1) for group in self.sortable)
        return math.log(len(z) / tries) - orders

    def _allowed_draws(
        self, count: int, rng: np.random.Generator, enough: int | None = None
    ) -> tuple[np.ndarray, int]:
        kept: list[np.ndarray] = []
        tries = 0
        while sum(map(len, kept)) < count and tries < _MOST_TRIES:
            z = rng.standard_normal((max(count, min(tries, 2**16)), self.size))
            for group in self.sortable:
                z[:, group] = np.sort(z[:, group], axis=1)
            kept.append(z[self.allowed(self.constrain(z))] if self._bounded or self._ordered else z)
            tries += len(z)
        if sum(map(len, kept)) < (enough or count):
            raise FitError(
                "The priors leave almost no room for times in the order of their schedule, "
                "`min_gap` apart and within `min` and `max`; widen them, or allow fewer changes."
            )
        return np.concatenate([np.zeros((0, self.size)), *kept]), tries

    def _priors(self) -> Iterator[tuple[str, Distribution, slice]]:
        for name, column in self.layout.columns.items():
            prior = self.layout.model.parameters[name].prior
            if prior is None:
                raise FitError(f"`{name}` has no prior; give it a distribution, or use `mle`.")
            yield name, prior, column if isinstance(column, slice) else slice(column, column + 1)

    def _limits(self, name: str, prior: Distribution, scope: Scope) -> list[Any]:
        entry = self.layout.model.parameters[name]
        bounds = [scope.evaluate(entry.lower), scope.evaluate(entry.upper)]
        arguments = [scope.evaluate(argument) for argument in prior.arguments]
        return truncation.limits(prior.family, bounds, arguments, scope.backend)

    def _cuts(self, x: np.ndarray) -> Iterator[tuple[slice, list[Any]]]:
        for name, prior, columns in self._priors():
            if name in self._cut:
                yield columns, self._limits(name, prior, self.layout.scope(x))

    def _by_prior(self, function: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        scope = self.layout.scope(x)
        parts = [
            function(prior.family, x[..., columns], list(map(scope.evaluate, prior.arguments)))
            for _, prior, columns in self._priors()
        ]
        return np.concatenate([x[..., :0], *parts], axis=-1)

    @cached_property
    def _parents(self) -> np.ndarray:
        """Which unknowns appear in another's prior."""
        named = (node for _, prior, _ in self._priors() for node in nodes(prior))
        names = self.layout.model.regimes[0].names(*(n for n in named if isinstance(n, Name)))
        return np.array([unknown.name in names for unknown in self.layout.unknowns], bool)


def _exists(prior: Distribution, scope: Scope) -> Any:
    """Whether the parents give it valid arguments: a positive scale, `low` below `high`."""
    values = map(scope.evaluate, prior.arguments)
    given = dict(zip(FAMILIES[prior.family].arguments, values, strict=True))
    valid = given["low"] < given["high"] if "low" in given else True
    for name, value in given.items():
        if must_be_positive(prior.family, name):
            valid = valid & (value > 0)
    return valid
