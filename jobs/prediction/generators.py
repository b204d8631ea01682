"""Models, each with a function that draws a dataset for it in plain NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter

Generator = np.random.Generator


class Case(NamedTuple):
    """`draw(rng, times)` gives the columns of one dataset."""

    text: str
    draw: Callable[[Generator, np.ndarray], dict[str, Any]]
    method: str | dict[str, Any] = "mle"

    @property
    def model(self) -> dict[str, Any]:
        """The model, as `switchray.fit` takes it."""
        return dict(yaml.safe_load(self.text))

    def table(self, datasets: int, rows: int, seed: int) -> pd.DataFrame:
        """So many datasets, at the times 0, 1, 2 and so on."""
        rng, times = np.random.default_rng(seed), np.arange(float(rows))
        each = ({"dataset": i + 1, "time": times, **self.draw(rng, times)} for i in range(datasets))
        return pd.concat(map(pd.DataFrame, each), ignore_index=True)


LEVEL = """
parameters: {a: {start: 0}, s: {start: 1, min: 0}}
observations: {y: "Normal(a, s)"}
"""
LINE = """
parameters: {a: {start: 0}, b: {start: 0}, s: {start: 1, min: 0}}
observations: {y: "Normal(a + b * t, s)"}
"""
DECAY = """
states: {x: x0}
equations: {x: -k * x}
parameters: {x0: {start: 20}, k: {start: 0.02, min: 0}, s: {start: 1, min: 0}}
observations: {y: "Normal(x, s)"}
"""
CHANGE = """
switching: {m: [a, tau, b]}
parameters:
  a: Normal(0, 10)
  b: Normal(0, 10)
  tau: Uniform(5, 95)
  s: HalfNormal(3)
observations: {y: "Normal(m, s)"}
"""
COUNTS = """
parameters: {a: {start: 1}, b: {start: 0}}
observations: {y: Poisson(exp(a + b * t / 100))}
"""
SUBJECTS = """
parameters: {a: {start: 0, per: subject}, b: {start: 0}, s: {start: 1, min: 0}}
observations: {y: "Normal(a + b * t, s)"}
"""
FILTERED = """
likelihood: filtered
states: {x: "Normal(0, sqrt(q / (1 - phi^2)))"}
updates: {x: phi * x}
process_noise: {x: q}
parameters:
  phi: {start: 0.7, min: -0.99, max: 0.99}
  q: {start: 1, min: 0}
  m: {start: 0}
observations: {y: "Normal(m + x, 0.5)"}
"""
FILTERED_WITH_PRIORS = (
    FILTERED.partition("parameters:")[0]
    + """parameters: {phi: "Uniform(0.5, 0.95)", q: "LogNormal(0, 0.5)", m: "Normal(0, 1)"}
observations: {y: "Normal(m + x, 0.5)"}
"""
)
REGIMES = """
likelihood: filtered
regimes:
  low: {observations: {y: "Normal(a, s)"}, transitions: {low: stay_low}}
  high: {observations: {y: "Normal(b, s)"}, transitions: {high: stay_high}}
parameters:
  a: {start: 0}
  b: {start: 3}
  s: {start: 1, min: 0}
  stay_low: {start: 2, min: -5, max: 5}
  stay_high: {start: 2, min: -5, max: 5}
"""
ONE_START = {"name": "mle", "starts": 1}

Errors = Callable[[Generator, np.ndarray], np.ndarray]


def independent(rng: Generator, t: np.ndarray) -> np.ndarray:
    """Standard normal errors."""
    return rng.standard_normal(len(t))


def autoregressive(rng: Generator, t: np.ndarray, phi: float = 0.6) -> np.ndarray:
    """Stationary AR(1) errors of variance 1."""
    shocks = rng.standard_normal(len(t))
    shocks[1:] *= np.sqrt(1 - phi**2)
    return np.asarray(lfilter([1], [1, -phi], shocks))


def stepped(rng: Generator, t: np.ndarray) -> np.ndarray:
    """Standard normal errors, with a step of 2 up or down in the middle 80% of the rows."""
    return independent(rng, t) + rng.choice([-2, 2]) * (t >= rng.uniform(0.1, 0.9) * len(t))


def normal_cases(errors: Errors) -> dict[str, Case]:
    """Four curves with these errors."""

    def around(curve: Callable[[np.ndarray], np.ndarray]) -> Any:
        return lambda rng, t: {"y": curve(t) + errors(rng, t)}

    return {
        "level": Case(LEVEL, around(lambda t: 0 * t), ONE_START),
        "line": Case(LINE, around(lambda t: 0.1 * t), ONE_START),
        "decay": Case(DECAY, around(lambda t: 20 * np.exp(-0.02 * t)), ONE_START),
        "change": Case(CHANGE, around(lambda t: 4.0 * (t >= 50))),
    }


def counts(mean: float, dispersion: float = 1.0) -> Case:
    """A mean that grows by a factor of e in 100 rows, with `dispersion` times that variance."""

    def draw(rng: Generator, t: np.ndarray) -> dict[str, Any]:
        rate = mean * np.exp(t / 100)
        if dispersion > 1:
            rate = rng.gamma(rate / (dispersion - 1), dispersion - 1)
        return {"y": rng.poisson(rate)}

    return Case(COUNTS, draw, ONE_START)


def _five_subjects(rng: Generator, t: np.ndarray) -> dict[str, Any]:
    subject, time = np.divmod(t.astype(int), len(t) // 5)
    y = rng.normal(0, 3, 5)[subject] + 0.2 * time + independent(rng, t)
    return {"subject": subject, "time": time, "y": y}


def _hidden_state(rng: Generator, t: np.ndarray) -> dict[str, Any]:
    return {"y": 1 + autoregressive(rng, t, 0.8) / 0.6 + 0.5 * independent(rng, t)}


def _hidden_state_from_priors(rng: Generator, t: np.ndarray) -> dict[str, Any]:
    phi, q, m = rng.uniform(0.5, 0.95), rng.lognormal(0, 0.5), rng.normal()
    state = autoregressive(rng, t, phi) * np.sqrt(q / (1 - phi**2))
    return {"y": m + state + 0.5 * independent(rng, t)}


def _two_regimes(rng: Generator, t: np.ndarray) -> dict[str, Any]:
    regime = [int(rng.random() < 0.5)]
    for uniform in rng.random(len(t) - 1):
        regime.append(regime[-1] if uniform < (0.9, 0.8)[regime[-1]] else 1 - regime[-1])
    return {"y": 3.0 * np.array(regime) + independent(rng, t)}


SEVERAL_SUBJECTS = Case(SUBJECTS, _five_subjects, ONE_START)
HIDDEN_STATE = Case(FILTERED, _hidden_state, ONE_START)
HIDDEN_STATE_FROM_PRIORS = Case(FILTERED_WITH_PRIORS, _hidden_state_from_priors, "smc")
TWO_REGIMES = Case(REGIMES, _two_regimes, ONE_START)
