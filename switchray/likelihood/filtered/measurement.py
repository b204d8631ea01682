"""What a row's observations say about the state, in one regime."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from switchray.backend.special_functions import log
from switchray.distributions.densities import LOG_DENSITIES, placeholder
from switchray.dynamics.grid import GridPoint
from switchray.dynamics.matrices import Matrix
from switchray.dynamics.moments import scalar, total
from switchray.dynamics.scan import shielded
from switchray.evaluation.scope import Scope
from switchray.likelihood.filtered import noise
from switchray.likelihood.filtered.kalman import IMPOSSIBLE, ScalarObservation
from switchray.likelihood.filtered.linear import GAUSSIAN, affine, measurement
from switchray.likelihood.filtered.state_space import StateSpace
from switchray.spec.expressions import Expression, Increment, Name
from switchray.spec.model import Regime


class MeasurementModel(NamedTuple):
    """The Gaussian columns are offset + loadings' state + noise; no state enters the others."""

    offsets: dict[str, Any]
    loadings: dict[str, Matrix]
    noise: noise.Triangle
    arguments: dict[str, tuple[Any, ...]]  # of the other columns' distributions


def measurement_model(system: StateSpace, regime: Regime, point: GridPoint) -> MeasurementModel:
    shared = system.solve.at_point(regime, point)
    offsets, loadings, variances, arguments = {}, {}, {}, {}
    for column in regime.observations:
        present = ~jnp.isnan(point.observed[column])
        scope = shielded(shared, present) if system.solve.solver.reverse else shared
        entry = measurement(regime, column)
        if entry.family in GAUSSIAN:
            location, scale = entry.arguments
            offsets[column], loadings[column] = _linear(system, regime, scope, point, location)
            variances[column] = noise.variance(scope, scale)
        else:
            arguments[column] = tuple(scalar(scope.evaluate(each)) for each in entry.arguments)
    covariance = noise.correlated(regime, "observations", shared, list(offsets), variances)
    covariance = system.conventions.covariance(covariance, len(offsets))
    return MeasurementModel(offsets, loadings, covariance, arguments)


def _linear(
    system: StateSpace, regime: Regime, scope: Scope, point: GridPoint, location: Expression
) -> tuple[Any, Matrix]:
    form, vector = affine(regime, location), system.algebra.vector
    assert form is not None, "check_filtered refuses a measurement that is not linear"
    terms = [vector({})]
    for source, loading in form.items():
        if isinstance(source, Name):
            terms.append(vector({system.states.index(source.name): scope.evaluate(loading)}))
        elif isinstance(source, Increment):
            read = point.read_slot[source.period]
            earlier = {i: -scalar(read == slot) for slot, i in enumerate(system.slots[source])}
            change = vector({system.states.index(source.state): 1.0, **earlier})
            terms.append(change * scope.evaluate(loading))
    return scope.evaluate(form[None]) if None in form else 0.0, total(terms)


def decorrelated(
    regime: Regime, measured: MeasurementModel, point: GridPoint
) -> tuple[dict[str, ScalarObservation], dict[str, Any]]:
    """The Gaussian columns with their noise made independent, and log-densities to add."""
    values, present, direct = {}, {}, {}
    for column in regime.observations:
        family = measurement(regime, column).family
        present[column] = ~jnp.isnan(point.observed[column])
        y = jnp.where(present[column], point.observed[column], placeholder(family))
        if family == "LogNormal":
            y = log(y)
            direct[column] = jnp.where(present[column], -y, 0.0)
        if family in GAUSSIAN:
            values[column] = y - measured.offsets[column]
        else:
            score = LOG_DENSITIES[family](y, *measured.arguments[column])
            direct[column] = jnp.where(
                present[column], jnp.where(score < IMPOSSIBLE, IMPOSSIBLE, score), 0.0
            )

    slopes, variances = noise.factorised(measured.noise, [present[column] for column in values])
    found: list[ScalarObservation] = []
    for j, (column, value) in enumerate(values.items()):
        loadings = measured.loadings[column]
        for i, earlier in enumerate(found):
            if (i, j) in slopes:
                value -= slopes[i, j] * earlier.value
                loadings -= earlier.loadings * slopes[i, j]
        found.append(ScalarObservation(value, loadings, variances[j], present[column]))
    return dict(zip(values, found, strict=True)), direct
