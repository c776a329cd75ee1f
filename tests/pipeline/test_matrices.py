"""A matrix for each point, and a metric."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies
from numpy.testing import assert_allclose, assert_array_equal
from truth import (
    assert_certified,
    bounds_around,
    kkt_error,
    proves_empty,
    random_case,
    seeds,
    sides_of,
    solve_qp,
)

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project

few = settings(max_examples=settings().max_examples // 3)


def own_case(seed, count=9):
    """Each point's matrix is near the polyhedron's, has zeros of its own, and holds one inner
    point.
    """
    rng, P, Y = random_case(seed, count)
    shape, inside = (count, *P.shape), np.clip(rng.normal(size=P.shape[1]), P.lower, P.upper)
    A = P.A.toarray() * rng.uniform(0.5, 1.5, shape) * (rng.random(shape) < 0.9)
    is_equality = rng.random(P.shape[0]) < 0.2
    lows, highs = (
        np.where(is_equality, A @ inside, side) for side in bounds_around(rng, A @ inside, 0)
    )
    return rng, P, Y, A, {"row_lower": lows, "row_upper": highs}


def alone(P, A, k, rows):
    return Polyhedron(A[k], *sides_of(P, **{name: side[k] for name, side in rows.items()}))


@pytest.mark.parametrize("keyword", ["A", "entries"])
@few
@given(seeds)
def test_each_point_is_certified_on_its_own_matrix(device, keyword, seed):
    rng, P, Y, A, rows = own_case(seed)
    weights = rng.uniform(0.3, 3, P.shape[1]) if seed % 2 else np.ones(P.shape[1])
    own = {keyword: A if keyword == "A" else A[(slice(None), *P.A.nonzero())]}
    result = project(Y, P, weights=weights if seed % 2 else None, device=device, **own, **rows)
    assert result.solved.all()
    for k, y in enumerate(Y):
        Q = alone(P, A, k, rows)
        assert kkt_error(Q, y, result.x[k], result.multipliers[k], weights) <= 1.01e-9
        assert_allclose(result.x[k], project(y, Q, weights=weights, device="cpu").x, atol=1e-6)


@pytest.mark.parametrize("name", ["trajectory", "flow", "tall", "portfolio"])
def test_own_entries_agree_with_another_solver(device, name):
    P, rng = application(name, 0.15), np.random.default_rng(0)
    Y, entries = points(P, 30), P.A.data * rng.uniform(0.99, 1.01, (30, P.A.nnz))
    if name == "flow":  # its rows are dependent, so they must give
        P = Polyhedron(P.A, P.row_lower - 0.05, P.row_upper + 0.05, 0, 1)
    projector = Projector(P, device)
    result = projector.project(Y, entries=entries)
    for k in (0, 29):
        Q = Polyhedron(sp.csr_array((entries[k], P.A.indices, P.A.indptr)), *sides_of(P))
        assert_allclose(result.x[k], solve_qp(Q, np.eye(P.shape[1]), -Y[k]), atol=1e-6)
    again = projector.project(Y, result, entries=entries)
    assert_allclose(again.x, result.x, atol=1e-7)
    # The active set methods take no start.
    assert (
        P.shape[1] <= 10
        or result.stats.route in ("dense", "small")
        or again.stats.iterations.sum() <= 30
    )


@pytest.mark.parametrize("count", [3, 40])
def test_one_learned_matrix_serves_the_batch(device, count):
    P = application("trajectory", 0.2)
    Y, projector = points(P, count).astype(np.float32), Projector(P, device)
    for scale in (1.01, 0.98):
        A = P.A * np.linspace(1, scale, P.shape[1])
        expected = project(Y, Polyhedron(A, *sides_of(P)), device="cpu").x
        assert_allclose(projector.project(Y, A=A.toarray()).x, expected, atol=1e-6)
        assert_allclose(
            projector.project(Y, entries=A.tocsr().data[None, None]).x[0], expected, atol=1e-6
        )
    assert_certified(P, Y, projector.project(Y.astype(float)))


def test_a_bad_matrix_spoils_only_its_point(device):
    P = Polyhedron(np.ones((1, 3)), 1, 1, 0)
    A = np.array([[1, 1, 1], [1, np.nan, 1], [-1, -2, 0], [0, 0, 0], [0, 0, 2]])[:, None]
    with pytest.warns(UnsolvedWarning):
        result = project(np.zeros(3), P, A=A, device=device)
    assert result.status.tolist() == [
        0,
        Status.INVALID_INPUT,
        Status.INFEASIBLE,
        Status.INFEASIBLE,
        0,
    ]
    assert_allclose(result.x[[0, 4]], [[1 / 3] * 3, [0, 0, 0.5]], atol=1e-9)
    assert all(proves_empty(Polyhedron(A[k], 1, 1, 0), result.certificate[k]) for k in (2, 3))


@few
@given(seeds, strategies.sampled_from(["A", "entries"]))
def test_the_gradient_for_the_matrix(seed, keyword):
    rng = np.random.default_rng(seed)
    P = Polyhedron(rng.normal(size=(4, 7)) * (rng.random((4, 7)) < 0.7), -0.3, 0.2, -1, 1)
    projector, (Y, cotangent) = Projector(P, "cpu", 1e-13), rng.normal(size=(2, 5, 7))
    matrix = rng.normal(size=(5, 4, 7) if keyword == "A" else (5, P.A.nnz))
    gradients, move = (
        projector.vjp(projector.project(Y, **{keyword: matrix}), cotangent),
        1e-7 * rng.normal(size=matrix.shape),
    )
    ahead, behind = (projector.project(Y, **{keyword: matrix + sign * move}).x for sign in (1, -1))
    predicted = (
        (getattr(pickle.loads(pickle.dumps(gradients)), keyword) * move).reshape(5, -1).sum(axis=1)
    )
    assert_allclose(
        predicted, (cotangent * (ahead - behind)).sum(axis=1) / 2, rtol=1e-4, atol=1e-11
    )


def covariance(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, 1 / condition, n) @ basis.T


@pytest.mark.parametrize("condition", [10, 1e4, 1e8])
@few
@given(seeds)
def test_a_metric_on_equalities_has_its_closed_form(device, condition, seed):
    rng = np.random.default_rng(seed)
    A, b, Y, Q = (
        rng.normal(size=(4, 12)),
        rng.normal(size=4),
        rng.normal(size=(3, 12)),
        covariance(rng, 12, condition),
    )
    result = project(Y, Polyhedron(A, b, b), metric=Q, device=device)
    system = np.block([[Q, A.T], [A, np.zeros((4, 4))]])
    moves = np.linalg.solve(system, np.hstack([0 * Y, b - Y @ A.T]).T).T
    assert_allclose(result.x, Y + moves[:, :12], atol=1e-6)
    assert_allclose(result.multipliers, -moves[:, 12:], atol=1e-7)


@pytest.mark.parametrize("condition", [10, 1e4, 1e8])
@given(seeds)
def test_a_metric_agrees_with_another_solver(condition, seed):
    rng, P, Y = random_case(seed, count=2)
    Q = covariance(rng, P.shape[1], condition)
    for y, x in zip(Y, project(Y, P, metric=Q, device="cpu").x, strict=True):
        other = solve_qp(P, Q, -Q @ y)
        assert (x - y) @ Q @ (x - y) <= (other - y) @ Q @ (other - y) * (1 + 1e-8) + 1e-9
        assert (x - other) @ Q @ (x - other) <= 1e-8 * (1 + y @ y)


def test_a_sparse_metric_with_own_bounds_matrices_and_starts(device):
    P, rng = application("trajectory", 0.1), np.random.default_rng(0)
    n, Y = P.shape[1], points(P, 4)
    Q = sp.diags_array([-0.9, 2, -0.9], offsets=[-1, 0, 1], shape=(n, n))
    own = {
        "entries": P.A.data * rng.uniform(0.99, 1.01, (4, P.A.nnz)),
        "upper": rng.uniform(0.3, 0.6, (4, n)),
    }
    projector = pickle.loads(pickle.dumps(Projector(P, device, metric=Q)))
    result = projector.project(Y, projector.project(Y, **own), **own)
    A = sp.csr_array((own["entries"][3], P.A.indices, P.A.indptr))
    assert_allclose(
        result.x[3],
        solve_qp(Polyhedron(A, *sides_of(P, upper=own["upper"][3])), Q.toarray(), -Q @ Y[3]),
        atol=1e-6,
    )


def test_a_diagonal_metric_is_weights():
    _, P, Y = random_case(2)
    weights = np.arange(1.0, P.shape[1] + 1)
    assert_array_equal(project(Y, P, metric=np.diag(weights)).x, project(Y, P, weights=weights).x)


def test_failures_under_a_metric():
    P = Polyhedron(np.ones((1, 3)), 1, 1, 0)
    with pytest.warns(UnsolvedWarning):
        result = project(
            [[0, 0, 0], [np.nan, 0, 0], [0, 0, 0]], P, metric=np.eye(3) + 1, upper=[[1], [1], [0.2]]
        )
    assert result.status.tolist() == [0, Status.INVALID_INPUT, Status.INFEASIBLE]
    assert proves_empty(P, result.certificate[2], upper=np.full(3, 0.2))


BAD = [
    ({"metric": [[1, 0.5], [0, 1]]}, r"not symmetric: metric\[0, 1\] is 0.5"),
    ({"metric": [[1, 2], [2, 1]]}, "not positive definite"),
    ({"metric": [[1, 0], [0, -1]]}, r"not positive definite or semidefinite: metric\[1, 1\]"),
    ({"metric": [[1, np.nan], [0, 1]]}, r"metric\[0, 1\] is nan"),
    ({"metric": np.eye(3)}, r"metric must have shape \(2, 2\)"),
    ({"metric": np.eye(2), "weights": 1}, "weights and metric"),
    ({"A": np.ones((2, 2))}, r"A must have shape \(\.\.\., 1, 2\)"),
    ({"A": np.ones((5, 1, 2))}, "A has shape .* does not broadcast"),
    ({"entries": np.ones(3)}, r"entries must have shape \(\.\.\., 2\)"),
    ({"A": np.ones((1, 2)), "entries": np.ones(2)}, "only one of them"),
]


@pytest.mark.parametrize(("options", "message"), BAD)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        project(np.ones((3, 2)), Polyhedron([[1, 1]], 1, 1), **options)
