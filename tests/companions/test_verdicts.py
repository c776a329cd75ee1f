"""What `minimize` calls SOLVED is near the minimum, whatever the start and the way there."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der

from gpuproj import Polyhedron, UnsolvedWarning, minimize

METHODS = "auto", "spg", "gradient-projection", "bertsekas", "reduced-gradient", "affine-scaling"
FREE, ORTHANT = Polyhedron(None), Polyhedron(None, lower=0)


def quadratic(rng, condition, best, constant=0):
    turn = np.linalg.qr(rng.normal(size=(len(best), len(best))))[0]
    H = turn * np.geomspace(1, condition, len(best)) @ turn.T
    return lambda X: (((X - best) @ H * (X - best)).sum(axis=-1) + constant, 2 * (X - best) @ H)


def least_squares(A, b):
    return lambda x: (((A @ x - b) ** 2).sum(), 2 * (A @ x - b) @ A)


@pytest.mark.parametrize("start", [1e3, 1e9])
@pytest.mark.parametrize("method", METHODS[:3])
def test_a_far_start(method, start):
    best = np.linspace(1, 2, 20)
    result = minimize(
        quadratic(np.random.default_rng(0), 10, best), 0 * best + start, ORTHANT, method
    )
    assert_allclose(result.x, best, rtol=1e-5)


def test_rosenbrock_from_afar():
    assert_allclose(minimize(lambda x: (rosen(x), rosen_der(x)), [100, 100], FREE).x, 1, rtol=1e-5)


def test_poisson_regression_from_a_huge_value():
    A = np.c_[np.ones(50), 4 * np.random.default_rng(0).random((50, 4))]
    counts = np.exp(A @ np.full(5, 0.2))

    def deviance(x):
        return (np.exp(A @ x) - counts * (A @ x)).sum(), (np.exp(A @ x) - counts) @ A

    assert_allclose(
        minimize(deviance, np.full(5, 2.0), Polyhedron(None, upper=9)).x, 0.2, rtol=1e-5
    )


@pytest.mark.parametrize("start", [0, 1])
def test_a_regression_on_raw_features(start):
    rng = np.random.default_rng(0)
    A = np.c_[
        np.ones(99), rng.normal(900, 300, 99), rng.integers(1, 6, 99), rng.normal(1990, 15, 99)
    ]
    b = A @ [0.5, 4e-4, 0.1, 2e-4] + 1e-3 * rng.normal(size=99)
    found = minimize(least_squares(A, b), np.full(4, start), ORTHANT)
    assert_allclose(found.x, nnls(A, b)[0], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_flat_direction_behind_a_stiff_one(method):
    A, best = 1000 + np.random.default_rng(0).normal(size=(25, 3)), np.array([0.7, 0.3, 0])
    P = Polyhedron(np.ones((1, 3)), 1, 1, 0) if method in METHODS[3:] else ORTHANT
    with warnings.catch_warnings(action="ignore", category=UnsolvedWarning):
        result = minimize(least_squares(A, A @ best), np.full(3, 1 / 3), P, method, maxiter=2000)
    assert result.solved or method in ("spg", "gradient-projection")
    assert not result.solved or np.allclose(result.x, best, atol=1e-5)


@pytest.mark.parametrize("constant", [0, 1])
@pytest.mark.parametrize("best", [[0, 0, 0, 0], [1, 0, 2, 0]])
def test_a_minimum_at_zero_which_has_no_size(best, constant):
    rng, best = np.random.default_rng(0), np.array(best, float)
    start = rng.normal(size=(3, 4))
    found = minimize(quadratic(rng, 100, best, constant), start, FREE)
    assert_allclose(found.x - best, 0, atol=1e-6)
    found = minimize(lambda X: (((X - best) ** 4).sum(axis=1), 4 * (X - best) ** 3), start, FREE)
    assert_allclose(found.x - best, 0, atol=1e-4)


def test_a_gradient_that_fades_is_no_minimum():
    found = minimize(lambda x: (np.exp(-x).sum(), -np.exp(-x)), [0, 1], Polyhedron(None, upper=50))
    assert found.x.tolist() == [50, 50]
