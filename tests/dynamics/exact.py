"""Comparing a model's likelihood and its gradient with those of a known solution."""

from dataclasses import replace

import numpy as np
from scipy.stats import norm

from switchray.data.dataset import Dataset
from switchray.likelihood.problem import Problem
from tests.small import model_of, series_of

NOISE = 0.1
ROWS = np.arange(0.0, 10.5, 0.5)


def problem_of(text, names, observed, series, solver="lanes", substeps=32):
    parameters = ", ".join(f"{name}: {{start: 1}}" for name in names)
    observation = f"observations: {{y: 'Normal({observed}, {NOISE})'}}"
    model = model_of(f"{text}\nparameters: {{{parameters}}}\n{observation}")
    return Problem(model, Dataset("1", (series,)), solver, substeps)


def assert_exact(text, observed, solution, points, series=None, paths=False, kinks=0, **solver):
    """`solution(times, **point)` is the mean of y. The last `kinks` points have no gradient."""
    series = series or series_of(ROWS)
    y = solution(series.times, **points[0]) + NOISE * np.sin(np.arange(len(series.times)))
    series = replace(series, columns={**series.columns, "y": y})
    problem = problem_of(text, points[0], observed, series, **solver)
    x = np.array([list(point.values()) for point in points], float)

    def means(x):
        return solution(series.times, **dict(zip(points[0], x, strict=True)))

    def exact(x):
        return norm.logpdf(y, means(x), NOISE).sum()

    values, gradients = problem.value_and_gradient(x)
    np.testing.assert_allclose(values, list(map(exact, x)), rtol=1e-7, atol=1e-4)
    for point, gradient in zip(x[: len(x) - kinks], gradients, strict=False):
        steps = 1e-5 * np.diag(point)
        slopes = [(exact(point + h) - exact(point - h)) / (2 * h.sum()) for h in steps]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-3)
    if paths:
        np.testing.assert_allclose(problem.log_likelihood(x), values, rtol=1e-10)
        solved = problem.trajectories(x).arguments["y"][0][:, 0]
        np.testing.assert_allclose(solved, list(map(means, x)), rtol=1e-6, atol=1e-6)
    return problem
