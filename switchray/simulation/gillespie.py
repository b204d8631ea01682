"""Exact paths of a reaction network, by Gillespie's direct method.

Waiting times have no memory, so a step that would pass a switch just stops there. Propensities
that vary continuously are thinned (Lewis and Shedler 1979) against a bound over a short horizon.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from switchray.backend.kernels import Kernel
from switchray.data.dataset import Series
from switchray.dynamics.inputs import TimeInputs
from switchray.dynamics.padding import bucket
from switchray.errors import FitError
from switchray.evaluation.interval_arithmetic import Range, RangeScope
from switchray.evaluation.scope import Scope
from switchray.simulation.propensities import can_fire, varying_names
from switchray.spec.expressions import Date, First
from switchray.spec.model import Model, Named, Regime

STEPS = 1024  # in one kernel call
NOTHING, UNDEFINED = -1, -2  # in place of a reaction's number


class Start(NamedTuple):
    """What one path starts from."""

    scope: Scope  # its parameters
    series: Series  # its covariates
    time: float
    counts: np.ndarray


@dataclass(frozen=True)
class Path:
    start: Start
    change: np.ndarray  # (reaction, state)
    elapsed: np.ndarray  # at each event; kept apart from the start, which may be a large number
    reactions: np.ndarray

    def after(self, events: np.ndarray) -> np.ndarray:
        """The counts (len(events), state) after these numbers of events."""
        happened = [
            np.searchsorted(np.flatnonzero(self.reactions == reaction), events)
            for reaction in range(len(self.change))
        ]
        return self.start.counts + np.transpose(happened) @ self.change

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.after(np.searchsorted(self.elapsed, times - self.start.time, side="right"))


class _Pieces(NamedTuple):
    """Stretches of elapsed time within which each input is constant or linear."""

    begin: Any
    end: Any
    value: Any  # (piece, input), at the beginning
    slope: Any


class _Walker(NamedTuple):
    elapsed: Any
    counts: tuple[Any, ...]
    piece: Any
    horizon: Any  # how far ahead the bound for thinning looks


def simulate_paths(
    model: Model,
    starts: Sequence[Start],
    rng: np.random.Generator,
    events: int | None,
    max_events: int,
) -> list[Path]:
    """Paths of so many `events`, or fewer if they die out; with None, up to their last rows."""
    regime = model.regimes[0]
    inputs, varying = _inputs(model), varying_names(model)
    kernel = _kernel(
        Regime(states=regime.states, let=regime.let, reactions=regime.reactions), inputs, varying
    )
    lanes = [starts[min(lane, len(starts) - 1)] for lane in range(bucket(len(starts)))]
    distinct = {id(start.scope): start for start in starts}  # copies of a series share a scope
    tables = {key: _pieces(model, start, inputs, events is None) for key, start in distinct.items()}
    pieces = _stack([tables[id(start.scope)] for start in lanes])
    counts = tuple(np.transpose([start.counts for start in lanes]))
    walker = _Walker(np.zeros(len(lanes)), counts, np.zeros(len(lanes), int), np.ones(len(lanes)))

    found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in starts]
    wanted = np.full(len(starts), events or np.inf)
    running = np.ones(len(starts), bool)
    for _ in range(0, max_events + pieces.end.shape[1], STEPS):
        walker, (elapsed, fired) = kernel(walker, pieces, rng.random((len(lanes), STEPS, 2)))
        for lane in np.flatnonzero(running).tolist():
            steps = np.flatnonzero(fired[lane] != NOTHING)[: int(min(wanted[lane], STEPS))]
            _require_defined(elapsed[lane, steps] + starts[lane].time, fired[lane, steps])
            found[lane].append((elapsed[lane, steps], fired[lane, steps]))
            wanted[lane] -= len(steps)
            running[lane] = wanted[lane] > 0 and walker.elapsed[lane] < pieces.end[lane, -1]
        if not running.any():
            change = np.array([list(map(each.change, regime.states)) for each in regime.reactions])
            return [
                Path(start, change, *map(np.concatenate, zip(*parts, strict=True)))
                for start, parts in zip(starts, found, strict=True)
            ]
    raise FitError(
        f"A Gillespie path needs more than {max_events:,} events, so its counts are large or "
        "explode; raise `max_events`, simulate a shorter time, or use `process: model`."
    )


def _require_defined(times: np.ndarray, fired: np.ndarray) -> None:
    if (undefined := times[fired == UNDEFINED]).size:
        raise FitError(
            f"A propensity is infinite or undefined at time {undefined[0]:.6g} of a Gillespie "
            "path; look for a division by a count that can reach 0."
        )


def _inputs(model: Model) -> tuple[Any, ...]:
    """What the propensities read besides the counts."""
    regime = model.regimes[0]
    propensities = [reaction.propensity for reaction in regime.reactions]
    names = regime.names(*propensities) - regime.let.keys() - regime.states.keys()
    given = {node for node in regime.reach(*propensities) if isinstance(node, First | Date)}
    return (*sorted(names), *sorted(given, key=str))


def _pieces(model: Model, start: Start, inputs: tuple[Any, ...], ends: bool) -> _Pieces:
    stop = start.series.times[-1] if ends else np.inf
    jumps = TimeInputs(model, start.scope).breakpoints(start.series)
    begin = np.append(start.time, jumps[(jumps > start.time) & (jumps < stop)])
    end = np.append(begin[1:], stop)
    # Halfway through a piece only what varies continuously has moved.
    step = np.where(np.isfinite(end) & (end > begin), (end - begin) / 2, 1.0)
    tables = []
    for times in (begin, begin + step):
        values = {**start.scope.values, **TimeInputs(model, start.scope).at(start.series, times)}
        values |= {key: start.scope.evaluate(key) for key in inputs if isinstance(key, Date)}
        columns = [values[key] + np.zeros(len(times)) for key in inputs]
        tables.append(np.reshape(columns, (len(inputs), len(times))).T)
    slope = (tables[1] - tables[0]) / step[:, None]
    return _Pieces(begin - start.time, end - start.time, tables[0], slope)


def _stack(lanes: list[_Pieces]) -> _Pieces:
    """Padding repeats the last piece, and a path that is at its end stays there."""
    index = np.arange(bucket(max(len(lane.end) for lane in lanes), 8))
    stacked: _Pieces = jax.tree.map(
        lambda *parts: np.stack([part.take(index, axis=0, mode="clip") for part in parts]), *lanes
    )
    return stacked


@lru_cache(maxsize=32)
def _kernel(regime: Regime, inputs: tuple[Any, ...], varying: frozenset[str]) -> Kernel:
    def run(walker: _Walker, pieces: _Pieces, uniforms: Array) -> Any:
        def step(walker: _Walker, draws: tuple[Array, Array]) -> Any:
            piece = jax.tree.map(lambda table: table[walker.piece], pieces)
            walker, fired = _step(regime, inputs, varying, walker, piece, *draws)
            walker = walker._replace(piece=jnp.minimum(walker.piece, len(pieces.end) - 1))
            return walker, (walker.elapsed, fired)

        return lax.scan(step, walker, (-jnp.log1p(-uniforms[:, 0]), uniforms[:, 1]))

    return Kernel(jax.vmap(run))


def _step(
    regime: Regime,
    inputs: tuple[Any, ...],
    varying: frozenset[str],
    walker: _Walker,
    piece: _Pieces,
    exponential: Array,
    uniform: Array,
) -> tuple[_Walker, Array]:
    counts = Named(zip(regime.states, walker.counts, strict=True))

    def cumulative_propensities(begin: Array, end: Array) -> list[Array]:
        """Of the greatest value that each propensity may take between two times."""
        values: dict[Any, Any] = dict(zip(inputs, piece.value, strict=True))
        for name in varying:
            slope = piece.slope[inputs.index(name)]
            ends = [values[name] + slope * (time - piece.begin) for time in (begin, end)]
            values[name] = (
                ends[0] if begin is end else Range(jnp.minimum(*ends), jnp.maximum(*ends))
            )
        scope = RangeScope({**values, **counts}, regime.let, "jax")
        return list(
            accumulate(
                jnp.where(can_fire(each, scope), jnp.maximum(scope.highest(each.propensity), 0), 0)
                for each in regime.reactions
            )
        )

    now = walker.elapsed
    limit = jnp.minimum(piece.end, now + walker.horizon) if varying else piece.end
    cumulative = cumulative_propensities(now, limit)
    bound = cumulative[-1]
    arrival = now + exponential / bound
    arrives = arrival < limit
    if varying:
        arrival = jnp.where(arrives & jnp.isfinite(bound), arrival, now)
        cumulative = cumulative_propensities(arrival, arrival)
    chosen = reduce(jnp.add, [(uniform * bound >= each).astype(int) for each in cumulative])
    fires = arrives & jnp.isfinite(bound) & (chosen < len(cumulative))
    fired = jnp.where(fires, chosen, NOTHING)
    fired = jnp.where(jnp.isfinite(cumulative[-1]) | (now >= piece.end), fired, UNDEFINED)

    elapsed = jnp.where(arrives, arrival, jnp.where(jnp.isnan(bound), now, limit))
    changed = tuple(
        sum((each.change(state) * (fired == i) for i, each in enumerate(regime.reactions)), count)
        for state, count in counts.items()
    )
    # Any horizon is exact; one that holds a few proposals wastes the fewest steps.
    horizon = (limit - now) * jnp.where(bound * (limit - now) < 4, 2.0, 0.5)
    horizon = jnp.where(elapsed >= piece.end, walker.horizon, horizon)
    walker = _Walker(elapsed, changed, walker.piece + (elapsed >= piece.end), horizon)
    return walker, fired.astype(jnp.int16)
