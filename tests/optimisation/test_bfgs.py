import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from switchray.optimisation.bfgs import FeasibleRegion, StoppingRules, maximise
from switchray.optimisation.curvature import information, step_factor


def region(size, lower=-np.inf, upper=np.inf, normals=(), limits=()):
    ones = np.ones(size)
    normals = np.reshape(normals, (-1, size))
    return FeasibleRegion(lower * ones, upper * ones, normals, np.array(limits), np.inf * ones)


def banana(points):
    return -rosen(points.T), -np.array([rosen_der(point) for point in points])


def test_every_start_follows_a_curved_ridge_in_shared_calls():
    calls = []

    def counted(points):
        calls.append(len(points))
        return banana(points)

    starts = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    points, _ = maximise(counted, starts, np.eye(2), region(2), StoppingRules(gain=1e-14))
    np.testing.assert_allclose(points, 1.0, atol=1e-5)
    assert len(calls) < 150


@pytest.mark.parametrize("seed", range(10))
def test_a_constrained_maximum_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(5, 5)), 3 * rng.normal(size=5)
    normals, limits = rng.normal(size=(3, 5)), rng.uniform(0, 1, 3)

    def bowl(points):
        residuals = (points - centre) @ root
        return -np.sum(residuals**2, axis=1) / 2, -residuals @ root.T

    allowed = region(5, -1.0, 1.0, normals, limits)
    _, values = maximise(bowl, np.zeros((1, 5)), np.eye(5), allowed, StoppingRules(gain=1e-12))
    expected = minimize(
        lambda x: -bowl(x[None])[0][0],
        np.zeros(5),
        bounds=[(-1, 1)] * 5,
        constraints={"type": "ineq", "fun": lambda x: limits - normals @ x},
        tol=1e-12,
    )
    assert values[0] == pytest.approx(-expected.fun, abs=1e-6)


def test_a_step_into_nan_is_taken_back_and_a_dead_start_stays_dead():
    def gamma_density(points):
        with np.errstate(invalid="ignore"):
            return (np.log(points) - 100 * points)[:, 0], 1 / points - 100

    points, values = maximise(
        gamma_density, np.array([[1.0], [-1.0]]), np.eye(1), region(1), StoppingRules()
    )
    assert points[0, 0] == pytest.approx(0.01, rel=1e-3)
    assert values[1] == -np.inf


def test_the_other_coordinates_converge_along_a_kink():
    def ridge(points):
        a, b = points.T
        gradients = np.stack([-5 * np.sign(a) + (b - a - 3), -(b - a - 3)], axis=1)
        return -5 * np.abs(a) - (b - a - 3) ** 2 / 2, gradients

    starts = np.random.default_rng(1).uniform(-9, 9, (10, 2))
    points, _ = maximise(ridge, starts, np.eye(2), region(2), StoppingRules())
    np.testing.assert_allclose(points, [[0, 3]] * 10, atol=1e-2)


def test_a_fixed_coordinate_stays_where_it_is():
    factor = step_factor(np.eye(2), np.ones(2), fixed=0)
    points, _ = maximise(banana, np.array([[0.5, 2.0]]), factor, region(2), StoppingRules())
    np.testing.assert_allclose(points, [[0.5, 0.25]], atol=1e-4)


@pytest.mark.parametrize(("centre", "width"), [(0.0, 1.0), (1e-8, 1e-10), (1.7e9, 0.05), (0, 1e8)])
def test_curvature_is_found_at_any_scale_and_offset(centre, width):
    def peak(points):
        z = (points - centre) / width
        return -np.log1p(z**2)[:, 0], -2 * z / (1 + z**2) / width

    found = information(peak, np.array([float(centre)]), errors=np.array([abs(centre) or 1.0]))
    assert found[0, 0] == pytest.approx(2 / width**2, rel=1e-3)
