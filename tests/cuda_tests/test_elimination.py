"""The kernels that eliminate the equalities, against the KKT check and the CPU's derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from truth import assert_certified

from bench.problems import application, points
from gpuproj import Polyhedron, Projector
from gpuproj._model.matrix import to_matrix
from gpuproj._prepare.equalities import eliminate

seeds = st.integers(0, 2**32 - 1)


def mixed(rng, equalities, is_dependent=False):
    """Equalities, ranges and bounds around a point that meets them all."""
    n, m = equalities + rng.integers(17, 30), equalities + rng.integers(1, 20)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3) + np.eye(m, n)
    if is_dependent and equalities > 2:
        A[0] = A[1] - 2 * A[2]
    activity = A @ rng.uniform(-0.2, 0.2, n)
    slack = rng.uniform(0.1, 1, m) * (np.arange(m) >= equalities)
    return Polyhedron(A, activity - slack, activity + slack, -0.5, rng.choice([0.5, np.inf], n))


@given(seeds, st.booleans())
def test_the_basis_and_the_inverse(seed, is_dependent):
    rng = np.random.default_rng(seed)
    P = mixed(rng, rng.integers(3, 60), is_dependent)
    matrix = to_matrix(P.A).with_unit_rows()[0]
    found = eliminate(matrix, P.row_lower == P.row_upper)
    E, W = matrix.to_scipy()[found.rows].toarray(), found.inverse.to_scipy().toarray()
    onto_rows = np.linalg.pinv(E, 1e-10) @ E
    assert_allclose(found.basis @ found.basis.T, np.eye(P.shape[1]) - onto_rows, atol=1e-10)
    assert_allclose((W @ E).T @ W @ E, onto_rows, atol=1e-6)


def test_a_long_chain_keeps_a_sparse_inverse():
    matrix = to_matrix(sp.eye_array(2000, 2001) - sp.eye_array(2000, 2001, k=1)).with_unit_rows()[0]
    assert len(eliminate(matrix, np.ones(2000, bool)).inverse.values) < 30 * 2000


def test_what_is_not_eliminated():
    nearly_dependent = np.array([[1, 0, 0], [1, 1e-7, 0]])
    for A in np.ones((1, 500)), nearly_dependent:
        assert eliminate(to_matrix(A).with_unit_rows()[0], np.ones(len(A), bool)) is None


def assert_like_the_cpu(P, Y, options=None, **own):
    import cupy

    options = options or {}
    projector, on_cpu = Projector(P, "cuda", **options), Projector(P, "cpu", **options)
    result = projector.project(cupy.asarray(Y), **own, wait=False)
    assert result.solved.all()
    expected = on_cpu.project(Y, **own)
    assert_allclose(result.x.get(), expected.x, atol=1e-7)
    gradients, truth = projector.vjp(result, cupy.asarray(Y)), on_cpu.vjp(expected, Y)
    for name in "y", "lower", "upper":
        assert_allclose(getattr(gradients, name).get(), getattr(truth, name), atol=2e-5)
    # Which side of a dependent equality holds depends on its multiplier, which is not unique.
    by_rows = gradients.row_lower.get() + gradients.row_upper.get()
    assert_allclose(by_rows, truth.row_lower + truth.row_upper, atol=2e-5)
    return result


@pytest.fixture
def without_sparse_steps(monkeypatch):
    """The second stage judges the multipliers that it gets, and its steps end there."""
    from gpuproj._cuda import sources

    source_of = sources.source_of
    idle = "kOpeningSteps = 0, kInteriorSteps = 0, kPolishSteps = 0, kAttempts = 0"
    usual = "kOpeningSteps = 8, kInteriorSteps = 80, kPolishSteps = 16, kAttempts = 2"
    assert usual in source_of("factored")
    monkeypatch.setattr(sources, "source_of", lambda name: source_of(name).replace(usual, idle))


@pytest.mark.parametrize("seed", range(8))
def test_it_needs_no_sparse_factor(emulated, launches, without_sparse_steps, seed):
    rng = np.random.default_rng(seed)
    P = mixed(rng, 10 * (seed % 4), is_dependent=seed > 5)
    Y = rng.normal(size=(3, P.shape[1]))
    options = {"weights": rng.uniform(0.5, 2, P.shape[1])} if seed % 2 else {}
    shift = P.A @ rng.uniform(-0.05, 0.05, Y.shape).T
    own = {"row_lower": P.row_lower + shift.T, "row_upper": P.row_upper + shift.T}
    result = assert_like_the_cpu(P, Y, options, **own if seed % 3 else {})
    assert not result.stats.sparsa_iterations.any()
    assert result.stats.iterations.max() <= 20
    assert {"solve_eliminated", "solve_eliminated_faces"} <= set(launches)


def test_the_dense_factor_settles_the_faces(emulated, monkeypatch):
    from gpuproj._cuda.gpu import Gpu

    run = Gpu.run
    monkeypatch.setattr(
        Gpu, "run", lambda gpu, each: each.function == "solve_faces" or run(gpu, each)
    )
    P = application("trajectory", 0.1)
    assert_like_the_cpu(P, points(P, 3))


def test_own_bounds_that_open_an_equality_or_bound_a_free_variable(gpu):
    P = mixed(rng := np.random.default_rng(0), 10)
    Y, row_upper = rng.normal(size=(3, P.shape[1])), np.tile(P.row_upper, (3, 1))
    row_upper[1, :10] += 0.5
    assert_like_the_cpu(P, Y, row_upper=row_upper, upper=rng.uniform(0.3, 0.6, Y.shape))


@pytest.mark.parametrize("room", ["MOST_HELD", "SPARE_HELD"])
def test_more_constraints_than_a_factor_has_room_for(gpu, monkeypatch, room):
    monkeypatch.setattr(f"gpuproj._cuda.elimination.{room}", 2)
    P = mixed(rng := np.random.default_rng(1), 10)
    assert_like_the_cpu(P, 10 * rng.normal(size=(3, P.shape[1])))


def test_a_warm_start_spares_the_steps(gpu):
    P = application("trajectory", 0.1)
    cold = (projector := Projector(P, "cuda")).project(Y := points(P, 3))
    warm = projector.project(Y, warm_start=cold)
    assert_certified(P, Y, warm)
    assert warm.stats.iterations.max() <= 1 < cold.stats.iterations.min()
