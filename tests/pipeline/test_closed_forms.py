import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import assert_certified, random_case, reference_projection, seeds, simplex_projection

from bench.problems import APPLICATIONS, application, points
from gpuproj import Polyhedron, project

Y = np.random.default_rng(0).normal(size=(9, 12))


def test_box(device):
    assert_array_equal(
        project(Y, Polyhedron(None, lower=-0.5, upper=1), device=device).x, Y.clip(-0.5, 1)
    )


def test_half_space_and_the_sign_of_its_multiplier(device):
    a = np.arange(1.0, 13)
    result = project(Y, Polyhedron([a], row_upper=2), device=device)
    multiplier = -np.maximum(Y @ a - 2, 0) / (a @ a)
    assert_allclose(result.multipliers[:, 0], multiplier, atol=1e-10)
    assert_allclose(result.x, Y + multiplier[:, None] * a, atol=1e-9)


def test_affine_set(device):
    A, b = np.random.default_rng(1).normal(size=(5, 12)), np.arange(5.0)
    expected = Y + (b - Y @ A.T) @ np.linalg.pinv(A).T
    assert_allclose(project(Y, Polyhedron(A, b, b), device=device).x, expected, atol=1e-8)


def test_simplex(device):
    result = project(Y, Polyhedron(np.ones((1, 12)), 1, 1, 0), device=device)
    assert_allclose(result.x, simplex_projection(Y), atol=1e-9)


def test_weighted_isotonic_regression(device):
    weights = np.linspace(0.2, 5, 12)
    result = project(Y, Polyhedron(np.diff(np.eye(12), axis=0), 0), weights=weights, device=device)
    expected = [scipy.optimize.isotonic_regression(y, weights=weights).x for y in Y]
    assert_allclose(result.x, expected, atol=1e-7)


@given(seeds)
def test_agrees_with_another_solver(device, seed):
    _, P, Y = random_case(seed)
    result = project(Y, P, device=device)
    assert_certified(P, Y, result)
    assert_allclose(result.x, reference_projection(P, Y), atol=2e-5)


@pytest.mark.parametrize("name", APPLICATIONS)
def test_applications(name):
    P = application(name, 0.3)
    Y = points(P, 70)
    assert_certified(P, Y, project(Y, P, device="cpu"))
