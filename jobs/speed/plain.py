"""The three problems as one would write them in NumPyro and diffrax, without switchray."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jobs.speed.reference import Reference

jax.config.update("jax_enable_x64", True)

Values = dict[str, Array]
TOLERANCE = 1e-6


class Plain(NamedTuple):
    priors: dict[str, dist.Distribution]
    log_likelihood: Callable[[Values], Array]

    def model(self) -> None:
        values = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
        numpyro.factor("data", self.log_likelihood(values))


def plain_problem(problem: str, reference: Reference) -> Plain:
    table = reference.table
    times = table["time"].to_numpy() if "time" in table else np.arange(float(len(table)))
    priors, log_likelihood = _PROBLEMS[problem]
    observed = table.iloc[:, 1:].to_numpy(float)
    return Plain(priors, lambda values: log_likelihood(values, times, observed))


def solve_segments(
    field: Callable, rates_from: Callable, initial: Array, changes: Array, times: np.ndarray
) -> Array:
    """The state at each time, by one solve for each segment."""
    edges = jnp.concatenate([times[:1], jnp.sort(changes), times[-1:]])

    def segment(state: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            *ends,
            dt0=None,
            y0=state,
            args=rates_from(ends[0]),
            saveat=diffrax.SaveAt(ts=jnp.clip(times, *ends)),
            stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return solution.ys[-1], solution.ys

    _, paths = jax.lax.scan(segment, initial, (edges[:-1], edges[1:]))
    return paths[jnp.sum(times[:, None] > edges[1:-1], axis=1), jnp.arange(len(times))]


def linear_noise(net_change: np.ndarray, propensities: Callable) -> Callable:
    """The field of the mean, followed by the flattened covariance."""
    size = len(net_change)

    def field(_: Array, state: Array, rates: tuple[Array, ...]) -> Array:
        mean, covariance = state[:size], state[size:].reshape(size, size)
        flux = propensities(mean, *rates)
        carried = net_change @ jax.jacfwd(propensities)(mean, *rates) @ covariance
        spread = carried + carried.T + (net_change * flux) @ net_change.T
        return jnp.concatenate([net_change @ flux, spread.ravel()])

    return field


def _lotka_volterra(p: Values, times: np.ndarray, observed: np.ndarray) -> Array:
    def propensities(mean: Array, alpha: Array, beta: Array) -> Array:
        return jnp.stack([alpha * mean[0], beta * mean[0] * mean[1], 0.4 * mean[1]])

    def rates_from(time: Array) -> tuple[Array, ...]:
        return tuple(jnp.where(time < p["tau"], p[f"{n}1"], p[f"{n}2"]) for n in ("alpha", "beta"))

    field = linear_noise(np.array([[1.0, -1, 0], [0, 1, -1]]), propensities)
    initial = jnp.array([120.0, 140, 0, 0, 0, 0])
    path = solve_segments(field, rates_from, initial, p["tau"][None], times)
    scale = jnp.sqrt(10 * jnp.sqrt(jnp.maximum(path[:, [2, 5]], 1)))
    return dist.Normal(path[:, :2], scale, validate_args=False).log_prob(observed).sum()


def _gene_expression(p: Values, times: np.ndarray, observed: np.ndarray) -> Array:
    path = solve_segments(
        lambda _, protein, k: k - protein,
        lambda time: jnp.where(time < p["tau"], p["k1"], p["k2"]),
        jnp.array([5.0]),
        p["tau"][None],
        times,
    )
    return dist.Poisson(path, validate_args=False).log_prob(observed).sum()


def _seird(p: Values, times: np.ndarray, observed: np.ndarray) -> Array:
    gamma, infectious = 1 / 14, 0.611732012
    exposed = infectious * (1 + 0.25125313 / gamma)

    def propensities(mean: Array, beta: Array, mu: Array) -> Array:
        s, e, i, r, _, _ = mean
        return jnp.stack([beta * s * i / (s + e + i + r), p["sigma"] * e, gamma * i, mu * i])

    def rates_from(time: Array) -> tuple[Array, ...]:
        later = jnp.where(time < p["tau_beta2"], p["beta2"], p["beta3"])
        beta = jnp.where(time < p["tau_beta1"], p["beta1"], later)
        return beta, jnp.where(time < p["tau_mu"], p["mu1"], p["mu2"])

    reactions = [
        [-1, 1, 0, 0, 0, 0],
        [0, -1, 1, 0, 0, 1],
        [0, 0, -1, 1, 0, 0],
        [0, 0, -1, 0, 1, 0],
    ]
    field = linear_noise(np.array(reactions, float).T, propensities)
    mean = [1e6 - exposed - infectious, exposed, infectious, 0, 0, infectious]
    changes = jnp.stack([p["tau_beta1"], p["tau_beta2"], p["tau_mu"]])
    path = solve_segments(field, rates_from, jnp.array(mean + [0.0] * 36), changes, times)
    variances = path[:, 6::7]
    scale = 0.1 * jnp.sqrt(jnp.maximum(variances[:, [5, 4]], 1))
    return dist.Normal(path[:, [5, 4]], scale, validate_args=False).log_prob(observed).sum()


def _log_normals(spread: float, **medians: float) -> dict[str, dist.Distribution]:
    return {name: dist.LogNormal(np.log(median), spread) for name, median in medians.items()}


def _uniforms(**ranges: tuple[float, float]) -> dict[str, dist.Distribution]:
    return {name: dist.Uniform(*map(float, ends)) for name, ends in ranges.items()}


_PROBLEMS = {
    "lotka_volterra": (
        _log_normals(0.1, alpha1=0.8, alpha2=0.6, beta1=0.005, beta2=0.004)
        | _uniforms(tau=(0, 50)),
        _lotka_volterra,
    ),
    "gene_expression": (_uniforms(k1=(15, 45), k2=(5, 25), tau=(0, 50)), _gene_expression),
    "seird": (
        _log_normals(0.2, beta1=0.5, beta2=0.25, beta3=0.05)
        | _log_normals(0.1, mu1=0.001, mu2=0.004, sigma=0.25)
        | _uniforms(tau_beta1=(9, 34), tau_beta2=(34, 59), tau_mu=(9, 59)),
        _seird,
    ),
}
