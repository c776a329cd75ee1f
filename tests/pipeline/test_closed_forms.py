import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seeds)
def test_a_long_row_over_a_common_floor(dtype, seed):
    rng = np.random.default_rng(seed)
    n, a, floor = rng.integers(65, 700), rng.uniform(0.1, 3), rng.choice([0, 0.1, -2])
    Y = (rng.normal(size=(6, n)) * 10.0 ** rng.integers(-4, 4, (6, 1)) + floor).astype(dtype)
    Y[0, ::2], Y[1] = -3e38, Y[1].round()
    spare = rng.uniform(0.1, 5, (6, 1))
    most = a * (n * floor + spare)
    least = most - a * spare * rng.choice([0, 0.5, np.inf], (6, 1))
    P = Polyhedron(np.full((1, n), a), lower=floor)
    result = project(Y, P, row_lower=least, row_upper=most, device="cpu")
    assert result.solved.all()
    assert (result.x.astype(float) >= floor).all()
    above = np.maximum(Y.astype(float) - floor, -1e6)
    totals = above.clip(0).sum(axis=1, keepdims=True).clip(least / a - n * floor, spare)
    for x, y, total in zip(result.x, above, totals, strict=True):
        expected = simplex_projection(y[None], total)[0] if total else 0
        assert_allclose(x, floor + expected, rtol=10 * np.finfo(dtype).eps, atol=1e-9)


@given(seeds)
def test_long_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    n, sign = rng.integers(2, 3000), rng.choice([-1, 1])
    Y = rng.normal(size=(4, n)) + np.outer([0, 0, 3, -3], np.arange(n) / rng.uniform(1, n))
    Y[1] = Y[1].round()
    A = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    result = project(Y, Polyhedron(sign * A, 0), device="cpu")
    expected = [scipy.optimize.isotonic_regression(y, increasing=sign > 0).x for y in Y]
    assert_allclose(result.x, expected, atol=1e-9)
    assert (result.stats.stage == "chains").all()


@pytest.mark.parametrize("n", [100_000, 100_001])
def test_one_long_pool_needs_no_other_method(n):
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    Y = -np.sort(np.random.default_rng(0).normal(size=(4, n)))
    result = project(Y + 0.1 - Y.mean(axis=1)[:, None], Polyhedron(differences, 0), device="cpu")
    assert_allclose(result.x, 0.1, rtol=1e-12)
    assert "reduce" not in result.stats.seconds
