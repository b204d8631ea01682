"""What censoring, `autocorrelation` and `per: COLUMN` cost, as a ratio to the model without them.

python -m jobs.speed.observations
"""

from typing import Any

import numpy as np

from jobs.speed.process import timed
from switchray.likelihood.problem import Problem
from switchray.parameters.prior_transform import PriorTransform
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset

POINTS, ROUNDS = 2048, 15
# A dose is absorbed and cleared, at a rate that changes once. Few models are cheaper to solve.
MODEL: dict[str, Any] = {
    "states": {"depot": 100, "C": 1},
    "equations": {"depot": "-depot", "C": "depot - k * C"},
    "switching": {"k": ["k1", "tau", "k2"]},
    "parameters": {"k1": "Gamma(50, 500)", "k2": "Gamma(50, 250)", "tau": "Uniform(5, 15)"},
}
DESIGN = {"times": "0:30:0.25", "truth": {"k1": 0.1, "k2": 0.2, "tau": 10, "s": 0.3}}
# Each distribution with a limit that a third of the rows lie beyond.
CENSORED = [
    ("Normal(C, 3 * s)", "<5"),
    ("LogNormal(log(C), s)", "<5"),
    ("Laplace(C, 3 * s)", "<5"),
    ("Cauchy(C, s)", "<5"),
    ("Exponential(0.3 / (s * C))", "<5"),
    ("Poisson(C * s / 0.3)", "<5"),
    ("NegativeBinomial2(C, 30 * s)", "<5"),
    ("Binomial(100, C * s / 30)", "<5"),
    ("Poisson(C * s / 0.3)", ">40"),
    ("NegativeBinomial2(C, 30 * s)", ">40"),
    ("StudentT(4, C, 3 * s)", "<5"),
    ("Gamma(30 * s, 30 * s / C)", "<5"),
    ("Beta(C * s, 10)", "<0.13"),
]


def problem_of(
    written: str, keys: dict[str, Any], per: str | None = None, **design: Any
) -> Problem:
    """The model with this observation of `y` and further keys, on data simulated from it."""
    parameters = MODEL["parameters"] | {"s": {"prior": "Uniform(0.25, 0.35)", "per": per}}
    model = load_model(MODEL | keys | {"parameters": parameters, "observations": {"y": written}})
    dataset = simulate_dataset(model, SimulationSettings(**DESIGN, **design), 0, 0)
    return Problem(model, dataset)


def compare(name: str, with_it: Problem, without: Problem) -> None:
    """Print the ratio of their times, at points from their priors."""
    work = []
    for problem in (with_it, without):
        prior = PriorTransform(problem.layout)
        x = prior.constrain(prior.draw(POINTS, np.random.default_rng(0)))
        assert np.isfinite(problem.log_likelihood(x)).all()
        work.append(lambda problem=problem, x=x: problem.log_likelihood(x))
    # In turns, so that whatever else the machine does falls on both alike.
    seconds = np.median([[timed(each)[1] for each in work] for _ in range(ROUNDS)], axis=0)
    print(
        f"| {name} | {seconds[1] / POINTS * 1e6:.1f} | {seconds[0] / seconds[1]:.2f} |", flush=True
    )


def main() -> None:
    """Print a table in Markdown."""
    print("| construct | µs without it | ratio |\n|---|---|---|")
    for written in ("Normal(C, 3 * s)", "LogNormal(log(C), s)"):
        correlated = problem_of(written, {"autocorrelation": {"y": "2 * s"}})
        compare(f"`autocorrelation`, `{written}`", correlated, problem_of(written, {}))
    by_day = problem_of(written, {}, "day", row_labels={"day": list(range(7))})
    compare("`per` a column with 7 labels", by_day, problem_of(written, {}))
    for written, limit in CENSORED:
        censored = problem_of(written, {}, censor={"y": limit})
        (series,) = censored.dataset.series
        share = np.mean(series.censoring["y"] != 0)
        exact = problem_of(written, {})
        compare(f"`{written}`, {share:.0%} of rows `{limit}`", censored, exact)


if __name__ == "__main__":
    main()
