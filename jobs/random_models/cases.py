"""A random problem in plain units, and the model file and table that present it in others."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import yaml

from jobs.random_models.constructs import CONSTRUCTS, DOSE, DOSE_TIME, PARAMETERS
from jobs.random_models.distributions import (
    LOCATION_FAMILIES,
    OBSERVATIONS,
    PRIOR_FAMILIES,
    UNSCALABLE,
    Observation,
    Prior,
)

ROWS = 12
SEEDS_PER_MODEL = 6  # which differ in priors, data and units, and so share a compiled kernel
TRUTH = {name: value for name, (_, value) in PARAMETERS.items()}
_BY_LABEL = {"per subject": "subject", "per column": "arm"}
_BOTH_ESTIMATED = (*_BY_LABEL, "hierarchy")
_NEVER_CORRELATED = ("regimes", "random walk", "open count", "per subject")


@dataclass(frozen=True)
class Units:
    """How a problem is presented."""

    amount: float = 1.0
    hour: float = 1.0
    shift: float = 0.0  # of time

    def of(self, name: str) -> tuple[float, float]:
        """The factor and the shift that turn a parameter's plain value into its presented one."""
        kind = PARAMETERS[name][0]
        factors = {"amount": self.amount, "rate": 1 / self.hour, "number": 1.0}
        return factors.get(kind, self.hour), self.shift * (kind == "time")


@dataclass(frozen=True, eq=False)
class Case:
    """One problem. Arrays are [row]."""

    seed: int
    construct: str
    observation: Observation
    is_correlated: bool
    priors: dict[str, Prior]
    units: Units
    times: np.ndarray
    u: np.ndarray  # a covariate, from which labels also come
    y: np.ndarray
    sides: np.ndarray  # -1 below the limit in y, 1 above it, else 0

    def __str__(self) -> str:
        errors = ", correlated" * self.is_correlated + ", censored" * bool(self.sides.any())
        shown = {"b": self.priors["b"]} if self.construct == "hierarchy" else self.priors
        priors = "; ".join(f"{n}: {p.written(1, 0)['prior']}" for n, p in shown.items())
        priors = re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.3g}", priors)
        return f"{self.construct}; {self.observation.written}{errors}; {priors}"

    def label(self, name: str) -> str:
        """An unknown's name in a fit's tables."""
        return f"a[{name}]" if self.construct in _BY_LABEL else name


def random_case(seed: int, construct: str | None = None) -> Case:
    """By default the constructs take turns."""
    model_seed = seed // SEEDS_PER_MODEL
    for_model, rng = np.random.default_rng([0, model_seed]), np.random.default_rng([1, seed])
    construct = construct or list(CONSTRUCTS)[model_seed % len(CONSTRUCTS)]
    noise = for_model.choice(["plain", "censored", "correlated"], p=[0.5, 0.3, 0.2])
    is_correlated = noise == "correlated" and construct not in _NEVER_CORRELATED
    families = 1 if construct == "random walk" else 2 if is_correlated else len(OBSERVATIONS)
    observation = OBSERVATIONS[for_model.integers(families)]

    names = list(CONSTRUCTS[construct].names)
    if construct not in (*_BOTH_ESTIMATED, "open count"):
        names += ["s"] * bool(re.search(r"\bs\b", observation.written)) + ["memory"] * is_correlated
        names = [str(name) for name in for_model.permutation(names)[:2]]
    priors = {name: _random_prior(name, construct, rng) for name in names}
    if construct in _BY_LABEL:
        priors["b"] = priors["a"]

    gaps = rng.integers(1, 3, ROWS) if construct == "updates" else rng.uniform(0.3, 1.5, ROWS)
    times, u = gaps.cumsum() - float(gaps[0]), rng.permutation(np.linspace(0, 1, ROWS))
    mean = CONSTRUCTS[construct].mean(t=times, u=u, **TRUTH)
    y, sides = observation.exact(mean, TRUTH["s"]).rvs(random_state=rng), np.zeros(ROWS)
    low, high = np.quantile(y, [0.3, 0.9], method="nearest")
    if noise == "censored" and construct != "random walk":  # which the filter approximates
        y, sides = y.clip(low, high), np.sign(y - y.clip(low, high))
    # A number in the model's text is part of its kernel, so those units go with the model.
    for_units = for_model if "HOUR" in CONSTRUCTS[construct].keys else rng
    units = _random_units(for_units, all(p.family not in UNSCALABLE for p in priors.values()))
    return Case(seed, construct, observation, is_correlated, priors, units, times, u, y, sides)


def model_file(case: Case) -> dict[str, Any]:
    """In the case's units, with the keys in a random order."""
    units = case.units
    model = yaml.safe_load(CONSTRUCTS[case.construct].keys.replace("HOUR", f"{units.hour:.17e}"))
    parameters: dict[str, Any] = {"unit": units.amount, "hour": units.hour}
    for name, value in TRUTH.items():
        scale, shift = units.of(name)
        prior = case.priors.get(name)
        parameters[name] = prior.written(scale, shift) if prior else shift + scale * value
    if case.construct in _BY_LABEL:
        parameters["a"]["per"] = _BY_LABEL[case.construct]
        model["start"] = units.shift
        del parameters["b"]
    elif case.construct == "hierarchy":
        parameters["a"] = "LogNormal(log(b), 0.5)"
    elif case.construct == "increment":
        model["start"] = units.shift - units.hour
    elif case.construct == "open count":
        times = f"Uniform({units.shift!r}, {units.shift + units.hour * float(case.times[-1])!r})"
        values = parameters.pop("a")["prior"]
        model["switching"] = {"m": {"changes": [0, 1, 2], "values": values, "times": times}}
    if case.is_correlated:
        model["autocorrelation"] = {"y": "exp(-1 / memory)"}
    model |= {"parameters": parameters, "observations": {"y": case.observation.written}}
    rng = np.random.default_rng([2, case.seed // SEEDS_PER_MODEL])
    return _shuffled(model | {"parameters": _shuffled(parameters, rng)}, rng)


def table(case: Case) -> pd.DataFrame:
    """In the case's units, with the rows in a random order."""
    units = case.units
    y = case.y * (units.amount if case.observation.has_units else 1.0)
    signs = {-1: "<", 0: "", 1: ">"}
    cells = [f"{signs[side]}{value:.17g}" for side, value in zip(case.sides, y, strict=True)]
    frame = pd.DataFrame({"time": units.shift + units.hour * case.times, "y": cells, "u": case.u})
    if case.construct in _BY_LABEL:
        frame[_BY_LABEL[case.construct]] = np.where(case.u < 0.5, "a", "b")
    if case.construct == "doses":
        dose = {"time": units.shift + units.hour * DOSE_TIME, "y": ".", "AMT": units.amount * DOSE}
        frame = pd.concat([frame.assign(AMT=0.0), pd.DataFrame([dose])]).assign(ID=1)
    return frame.sample(frac=1, random_state=case.seed).reset_index(drop=True)


def _random_prior(name: str, construct: str, rng: np.random.Generator) -> Prior:
    kind, truth = PARAMETERS[name]
    if kind == "time":
        centre, width = truth + rng.normal(0, 1), 10 ** rng.uniform(0, 0.7)
        return Prior(str(rng.choice(LOCATION_FAMILIES)), centre, width, is_positive=False)
    family = str(rng.choice(PRIOR_FAMILIES))
    # In two cases of five the prior conflicts with the data, by a factor of 5 or 100.
    factor = rng.choice([0.01, 0.2, 1, 5, 100], p=[0.12, 0.1, 0.6, 0.1, 0.08])
    if kind != "amount" or construct == "open count":
        factor = np.clip(factor, 0.01 if name == "s" else 0.2, 5)
    centre = float(truth * factor * rng.lognormal(0, 0.2))
    may_be_negative = construct == "open count" or (construct == "level" and name == "a")
    is_positive = family in LOCATION_FAMILIES and not may_be_negative
    return Prior(family, centre, centre * 10 ** rng.uniform(-1, 1), is_positive)


def _random_units(rng: np.random.Generator, may_scale: bool) -> Units:
    amount, hour = (10 ** rng.uniform([-8, -4], [8, 5]) if may_scale else np.ones(2)).tolist()
    return Units(amount, hour, hour * float(rng.choice([0, -50, 2000, 1e6])))


def _shuffled(entries: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    return {str(key): entries[key] for key in rng.permutation(list(entries))}
