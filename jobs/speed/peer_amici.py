"""A peer for `mle`: pyPESTO's multi-start with Fides, over AMICI's forward sensitivities.

It needs an environment with `pip install amici antimony pypesto fides`, and a C++ compiler.

python -m jobs.speed.peer_amici DATA
"""

import logging
import os
import sys
import tempfile
from typing import Any

import numpy as np
import pypesto.optimize
from amici import import_model_module
from amici.importers.antimony import antimony2amici
from amici.sim import sundials

from jobs.speed.process import report, timed
from jobs.speed.reference import MODE_MARGIN, read_reference

STARTS = 20
NAMES = ("alpha1", "alpha2", "beta1", "beta2", "tau")
UNITS = np.array([0.8, 0.6, 0.005, 0.004, 25])  # the optimiser sees multiples of these
LOTKA_VOLTERRA = """
alpha1 = 1; alpha2 = 1; beta1 = 1; beta2 = 1; tau = 1
U = 120; V = 140; UU = 0; UV = 0; VV = 0
a := piecewise(alpha1, time < tau, alpha2)
b := piecewise(beta1, time < tau, beta2)
U' = a*U - b*U*V
V' = b*U*V - 0.4*V
UU' = 2*((a - b*V)*UU - b*U*UV) + a*U + b*U*V
UV' = (a - b*V + b*U - 0.4)*UV - b*U*VV + b*V*UU - b*U*V
VV' = 2*(b*V*UV + (b*U - 0.4)*VV) + b*U*V + 0.4*V
"""


def objective_of(model: Any, times: np.ndarray, observed: np.ndarray) -> pypesto.Objective:
    """Minus the log-likelihood, with its gradient and the Fisher information."""
    model.set_timepoints(times)
    model.set_always_check_finite(False)
    solver = model.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_relative_tolerance(1e-6)
    solver.set_absolute_tolerance(1e-6)
    order = [model.get_free_parameter_ids().index(name) for name in NAMES]
    states = [model.get_state_ids().index(name) for name in ("U", "V", "UU", "VV")]

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        model.set_free_parameter_by_id(dict(zip(NAMES, x * UNITS, strict=True)))
        solved = sundials.run_simulation(model, solver)
        mean, variance = np.split(solved.x[:, states], 2, axis=1)
        slopes = solved.sx[:, order][..., states].transpose(1, 0, 2) * UNITS[:, None, None]
        floored = np.maximum(variance, 1)
        scale = np.sqrt(10 * np.sqrt(floored))
        error = (observed - mean) / scale
        shift = (slopes[..., :2] / scale).reshape(len(x), -1)
        stretch = (slopes[..., 2:] * (variance > 1) / (4 * floored)).reshape(len(x), -1)
        value = np.sum(0.5 * error**2 + np.log(scale * np.sqrt(2 * np.pi)))
        gradient = stretch @ (1 - error.ravel() ** 2) - shift @ error.ravel()
        return value, gradient, shift @ shift.T + 2 * stretch @ stretch.T

    return pypesto.Objective(fun=evaluate, grad=True, hess=True)


def main(data: str) -> None:
    reference = read_reference(data, "lotka_volterra")
    with tempfile.TemporaryDirectory() as folder:
        antimony2amici(LOTKA_VOLTERRA, model_name="lotka_volterra", output_dir=folder)
        model = import_model_module("lotka_volterra", folder).get_model()
    compilation = sum(os.times()[:4])
    table = reference.table
    objective = objective_of(model, table["time"].to_numpy(), table[["U", "V"]].to_numpy())
    known = -objective(np.array([reference.median[name] for name in NAMES]) / UNITS)

    rng = np.random.default_rng(0)
    starts = np.column_stack([rng.lognormal(0, 0.1, (STARTS, 4)), rng.uniform(0, 2, STARTS)])
    problem = pypesto.Problem(objective, [0.5] * 4 + [0], [2] * 5, x_guesses=starts)
    optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    result, seconds = timed(
        lambda: pypesto.optimize.minimize(problem, optimiser, STARTS, progress_bar=False)
    )
    reached = -np.array(result.optimize_result.fval)
    report(
        cpu=seconds,
        compilation=compilation,
        right=int(reached.max() > known - MODE_MARGIN),
        fits=1,
        right_starts=int(np.sum(reached > known - MODE_MARGIN)),
        log_likelihood=reached.max(),
        known_log_likelihood=known,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
