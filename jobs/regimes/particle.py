"""The filter's log-likelihood beside a particle filter's, where measurements are not Gaussian.

python -m jobs.regimes.particle [NAME ...]
"""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit

from switchray.likelihood.filtered import one_step
from switchray.methods.outputs.filter_approximation import doubts
from tests.likelihood.filtered.oracles import censored, problem
from tests.likelihood.filtered.particles import Process, autoregression, epidemic, negative_binomial

ROWS, DATASETS = 60, 4
PHI = 0.9


class Case(NamedTuple):
    """A model at fixed values, and the same process for the particle filter."""

    name: str
    model: dict[str, Any]
    values: dict[str, float]
    process: Process
    particles: int
    limit: float = -np.inf  # of detection


def autoregressions() -> Iterator[Case]:
    """Stationary AR(1) states with standard deviation `sd`, seen in several ways."""
    measurements: dict[str, tuple[Any, tuple[float, ...]]] = {
        "Poisson(exp(1 + x))": (lambda x: stats.poisson(np.exp(1 + x)), (0.5, 2)),
        "LogNormal(log(6 + x), 0.1)": (lambda x: stats.lognorm(0.1, scale=6 + x), (1,)),
        "Poisson(3 + x)": (lambda x: stats.poisson(np.maximum(3 + x, 0)), (1, 4)),
        "Binomial(5, sigmoid(x))": (lambda x: stats.binom(5, expit(x)), (1, 4)),
        "Normal(0, exp(x / 2))": (lambda x: stats.norm(0, np.exp(x / 2)), (1, 3)),
        "Normal((3 + x)^2, 1)": (lambda x: stats.norm((3 + x) ** 2, 1), (0.7, 1.5, 3)),
        "StudentT(3, x, 0.3)": (lambda x: stats.t(3, x, 0.3), (0.5, 2)),
        "Normal(x, exp(z / 2))": (lambda x, z: stats.norm(x, np.exp(z / 2)), (1, 2)),
    }
    for written, (measured, spreads) in measurements.items():
        states = "xz"[: measured.__code__.co_argcount]
        model = autoregressive_model(written, states)
        for sd in spreads:
            process = autoregression(measured, PHI, sd**2 * (1 - PHI**2), len(states))
            yield Case(written, model, {"sd": sd}, process, 20_000)


def censored_autoregressions() -> Iterator[Case]:
    """The same state with an sd of 1, and about a third of the values below a limit."""
    measurements: dict[str, tuple[Any, float]] = {
        "Normal(x, 0.3)": (lambda x: stats.norm(x, 0.3), -0.45),
        "Normal(x, 0.05)": (lambda x: stats.norm(x, 0.05), -0.45),
        "LogNormal(log(6 + x), 0.1)": (lambda x: stats.lognorm(0.1, scale=6 + x), 5.5),
    }
    for written, (measured, limit) in measurements.items():
        process = autoregression(measured, PHI, 1 - PHI**2)
        model = autoregressive_model(written, "x")
        yield Case(f"{written} above {limit}", model, {"sd": 1}, process, 20_000, limit)


def autoregressive_model(observation: str, states: str) -> dict[str, Any]:
    """Independent stationary AR(1) states, one for each letter."""
    return {
        "states": dict.fromkeys(states, "Normal(0, sd)"),
        "updates": {state: f"{PHI} * {state}" for state in states},
        "process_noise": dict.fromkeys(states, f"sd^2 * (1 - {PHI}^2)"),
        "observations": {"y": observation},
    }


def epidemics() -> Iterator[Case]:
    """Gillespie's SIR process, with daily counts of new infections."""
    measurements: dict[str, Any] = {
        "NegativeBinomial2(0.5 * increment(C, 1), 10)": lambda s, i, new: negative_binomial(
            0.5 * new, 10
        ),
        "Binomial(increment(C, 1), 0.5)": lambda s, i, new: stats.binom(new, 0.5),
    }
    for written, measured in measurements.items():
        model = {
            "states": {"S": "N - I0", "I": "I0", "C": 0},
            "reactions": {"S + I -> 2 I + C": "0.4 * S * I / N", "I ->": "0.2 * I"},
            "observations": {"y": written},
        }
        for population, infected in ((5000, 20), (1000, 5), (200, 3), (1000, 1)):
            process = epidemic(measured, population, infected, 0.4, 0.2)
            yield Case(written, model, {"N": population, "I0": infected}, process, 4000)


def compared(case: Case, rng: np.random.Generator) -> tuple[float, bool]:
    """On one new dataset: the error of the filter's log-likelihood, and whether it is flagged."""
    rows = censored(np.arange(ROWS) + 1, case.process.simulated(ROWS, rng), case.limit)
    parameters = {name: {"start": value} for name, value in case.values.items()}
    fitted = problem({**case.model, "parameters": parameters, "start": 0}, rows, substeps=4)
    trace = fitted.by_row(one_step.trace, np.array([list(case.values.values())], float))
    exact = case.process.filtered(rows.columns["y"], case.particles, rng, case.limit)[0]
    error = trace.log_likelihood["y"].sum() + fitted.data_constant - exact
    return error, any(doubts(fitted, trace))


def main(names: list[str]) -> None:
    """Print a line for each case, with each dataset's error; a star marks one that is flagged."""
    for case in (*autoregressions(), *censored_autoregressions(), *epidemics()):
        if not names or any(name in case.name for name in names):
            rng = np.random.default_rng(0)
            found = [compared(case, rng) for _ in range(DATASETS)]
            errors = (f"{error:+.2f}{'*' * flagged}" for error, flagged in found)
            print(case.name, case.values, *errors, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
