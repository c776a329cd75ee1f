import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import kkt_error, proves_empty, random_case, seeds

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedError, UnsolvedWarning, project

inf, nan = np.inf, np.nan
SIMPLEX = Polyhedron(np.ones((1, 3)), 1, 1, 0)


def unsolved(*arguments, **options):
    with pytest.warns(UnsolvedWarning) as caught:
        result = project(*arguments, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return result


def test_invalid_points_leave_their_neighbours_alone(device):
    _, P, Y = random_case(3, count=20, n=8)
    expected = project(Y, P, device=device).x
    Y[[0, 7, 19], 2] = nan, inf, -inf
    result = unsolved(Y, P, device=device)
    bad = np.isin(np.arange(20), [0, 7, 19])
    assert (result.status == np.where(bad, Status.INVALID_INPUT, Status.SOLVED)).all()
    assert np.isnan(result.x[bad]).all()
    assert_allclose(result.x[~bad], expected[~bad], atol=1e-7)
    with pytest.raises(UnsolvedError, match=r"3 INVALID_INPUT, first at \[0\]"):
        result.raise_for_status()


def test_own_bounds_that_are_contradictory_or_empty(device):
    upper = np.array([[1.0], [-1], [nan], [0.2], [0.5]])
    result = unsolved(np.zeros((5, 3)), SIMPLEX, upper=upper, device=device)
    invalid = Status.INVALID_INPUT
    assert result.status.tolist() == [0, invalid, invalid, Status.INFEASIBLE, 0]
    assert proves_empty(SIMPLEX, result.certificate[3], upper=np.full(3, 0.2))
    assert not result.certificate[[0, 1, 2, 4]].any()
    assert_allclose(result.x[[0, 4]], 1 / 3)


EMPTY = {
    "zero row": ([[0, 0]], 1, 2),
    "singleton rows": ([[1, 0], [2, 0]], [1, -inf], [inf, 1]),
    "parallel rows": ([[1, 1], [2, 2]], [1, -inf], [inf, 1]),
    "beyond the box": ([[1, 1]], 3, inf, 0, 1),
    "after a forcing row": (
        [[1, 1, 0], [1, -1, 1], [0, 1, 1]],
        [2, 0.5, -inf],
        [inf, inf, 1.2],
        0,
        1,
    ),
    "a cycle": ([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], 1, inf),
    "a chain": ([[-1, 1, 0], [0, -1, 1]], 1, inf, 0, 1),
    "inconsistent equalities": ([[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 3], [1, 1, 3]),
}


@pytest.mark.parametrize("arguments", EMPTY.values(), ids=EMPTY)
def test_empty_polyhedron(device, arguments):
    P = Polyhedron(*arguments)
    result = unsolved(points(P, 3), P, device=device)
    assert (result.status == Status.INFEASIBLE).all()
    assert np.isnan(result.x).all()
    assert all(proves_empty(P, ray) for ray in result.certificate)


@pytest.mark.parametrize("seed", range(16))
def test_a_ray_is_found_among_entries_of_many_sizes(seed):
    rng, m, n = np.random.default_rng(seed), 200, 40
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.25)
    A = A * 10.0 ** rng.uniform(-2, 2, n) * 10.0 ** rng.uniform(-1, 1, (m, n))
    ray = rng.random(m) * (rng.random(m) < 0.3)
    A[-1] = -ray[:-1] @ A[:-1]
    row_lower = A @ rng.random(n) - rng.random(m) * (ray == 0)
    row_lower[-1] = 1e-3 - ray[:-1] @ row_lower[:-1]
    P = Polyhedron(A, row_lower, lower=0)
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        result = project(rng.uniform(-1, 1, n), P, device="cpu")
    assert proves_empty(P, result.certificate)


@given(seeds)
def test_random_empty_polyhedron(seed):
    rng, P, Y = random_case(seed, count=2)
    # One more row demands what a combination of the others forbids.
    shares = rng.random(P.shape[0]) * np.isfinite(P.row_upper)
    most = shares @ np.where(shares > 0, P.row_upper, 0)
    A = np.vstack([P.A.toarray(), shares @ P.A])
    P = Polyhedron(A, [*P.row_lower, most + 0.01], [*P.row_upper, inf], P.lower, P.upper)
    result = unsolved(Y, P, device="cpu")
    assert (result.status == Status.INFEASIBLE).all()
    assert proves_empty(P, result.certificate[0])


def test_an_unreachable_tolerance_is_reported(device):
    P = application("flow", 0.03)
    Y = points(P, 3)
    result = unsolved(Y, P, tol=1e-30, device=device)
    assert (result.status == Status.INACCURATE).all()
    assert kkt_error(P, Y, result.x, result.multipliers).max() < 1e-12


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")  # it may be too far to solve
@pytest.mark.parametrize("scale", [1e12, 1e19, 1e100])
def test_a_huge_point_leaves_its_neighbours_and_later_calls_alone(scale):
    P = application("flow", 0.1)
    Y = points(P, 7)
    alone, mixed = project(Y, P, device="cpu"), np.vstack([scale * Y[:1], Y])
    together = project(mixed, P, device="cpu")
    assert together.solved[1:].all()
    assert_array_equal(together.multipliers[1:], alone.multipliers)
    projector = Projector(P, "cpu")
    projector.project(scale * Y)
    assert_array_equal(projector.project(Y).multipliers, Projector(P, "cpu").project(Y).multipliers)


def test_no_time_at_all(device):
    P = application("flow", 0.03)
    result = unsolved(3 * points(P, 30), P, time_limit=0, device=device)
    assert (result.status == Status.TIME_LIMIT).all()
    assert ((result.x >= 0) & (result.x <= 1)).all()


BAD_POLYHEDRA = [
    (([1, 2],), ValueError, r"A must have two dimensions.*\(2,\)"),
    (([[1, 2], [3]],), ValueError, "A is not a rectangular"),
    (([[1, nan]],), ValueError, r"A\[0, 1\] is nan"),
    ((sp.csc_array([[1, 0], [inf, 2]]),), ValueError, r"A\[1, 0\] is inf"),
    (([[1j]],), TypeError, "A must hold real"),
    ((sp.csr_array([[1j]]),), TypeError, "A must hold real"),
    (([["a"]],), TypeError, "A must hold real"),
    (([[1, 2]], [0, 0]), ValueError, r"row_lower must be a scalar or have shape \(1,\)"),
    (([[1, 2]], 0, 1, [0, nan]), ValueError, r"lower\[1\] is NaN"),
    (([[1, 2]], 0, 1, [0, 3], 2), ValueError, r"lower\[1\] = 3.0 exceeds upper\[1\] = 2.0"),
    (([[1, 2]], 2, 1), ValueError, r"row_lower\[0\] = 2.0 exceeds"),
    (([[1, 2]], 1e20), ValueError, r"row_lower\[0\] is \+inf"),
    ((sp.coo_array((3, 10**12)),), ValueError, "indices have 32 bits"),
    ((sp.coo_array((2 * 10**9, 2 * 10**9)),), ValueError, "GB"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), BAD_POLYHEDRA)
def test_bad_polyhedron(arguments, error, message):
    with pytest.raises(error, match=message):
        Polyhedron(*arguments)


BAD_CALLS = [
    ({"Y": np.ones((3, 2))}, ValueError, r"Y must have shape \(\.\.\., 3\)"),
    ({"Y": 1.0}, ValueError, "Y must have shape"),
    ({"Y": np.ones(3) * 1j}, TypeError, "Y must hold real"),
    ({"Y": np.broadcast_to(0.0, (10**13, 3))}, ValueError, "in parts"),
    ({"P": np.eye(3)}, TypeError, "P must be"),
    ({"lower": np.ones(2)}, ValueError, "lower must have shape"),
    ({"upper": np.ones((5, 3))}, ValueError, "upper has shape .* does not broadcast"),
    ({"warm_start": np.ones((2, 3))}, ValueError, "warm_start must have shape"),
    ({"warm_start": np.ones((4, 2, 1))}, ValueError, "warm_start has shape"),
    ({"weights": [1, -1, 1]}, ValueError, r"weights\[1\]"),
    ({"tol": 0}, ValueError, "tol"),
    ({"tol": "tight"}, TypeError, "tol"),
    ({"workers": 0}, ValueError, "workers"),
    ({"workers": 1.5}, TypeError, "workers"),
    ({"time_limit": nan}, ValueError, "time_limit"),
    ({"device": "gpu"}, ValueError, "device"),
]


@pytest.mark.parametrize(("changes", "error", "message"), BAD_CALLS)
def test_bad_call(device, changes, error, message):
    with pytest.raises(error, match=message):
        project(**{"Y": np.ones((2, 3)), "P": SIMPLEX, "device": device, **changes})


@pytest.mark.parametrize("steps", [20, 40, 60])
@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
def test_a_ray_that_leans_on_a_free_variable_proves_nothing(device, steps):
    """The states of x' = 2 x + u run off, and are free to."""
    A = sp.hstack([sp.eye_array(steps) - 2 * sp.eye_array(steps, k=-1), -sp.eye_array(steps)])
    start, upper = 40 * np.eye(steps)[0], np.repeat([inf, 1], steps)
    P = Polyhedron(A, start, start, -upper, upper)
    status = project(np.zeros((3, 2 * steps)), P, device=device).status
    assert np.isin(status, [Status.SOLVED] + [Status.INACCURATE] * (steps > 20)).all()


@given(seeds)
def test_a_conflict_has_no_spare_limit_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(40, 12)) * (rng.random((40, 12)) < 0.4), rng.normal(size=40) - 1
    b[~A.any(axis=1)], box = 1, rng.choice([1, inf], 12)
    rows, columns = (10 ** rng.uniform(-4, 4, k) for k in A.shape)
    upper = np.minimum(box * columns, 1e9)  # for no limit
    P = Polyhedron(A * rows[:, None] / columns, -1e9, b * rows, -upper, upper)
    conflict = unsolved(rng.normal(size=12), P).conflict()
    normals = [(A if "row" in each.side else np.eye(12))[each.place] for each in conflict.limits]
    assert np.linalg.matrix_rank(normals) == len(normals) - 1
    assert "To ease any one" in repr(conflict)


def test_a_conflict_is_that_of_the_call_even_if_its_buffers_are_refilled(device):
    xp = sys.modules["cupy"] if device == "cuda" else np
    upper = xp.asarray(np.array([[1, 1, 1], [0.1, 0.2, 0.3]]))
    result = unsolved(xp.zeros((2, 3)), SIMPLEX, upper=upper, device=device)
    upper[...] = 1
    assert [limit.value for limit in result.conflict().limits] == [1, 0.1, 0.2, 0.3]


def test_a_queued_conflict_refuses_bounds_that_have_changed(gpu):
    import cupy

    upper = cupy.asarray(np.array([[0.1, 0.2, 0.3]]))
    result = project(cupy.zeros((1, 3)), SIMPLEX, upper=upper, device=gpu, wait=False)
    assert len(result.conflict().limits) == 4
    upper[...] = 1
    with pytest.raises(ValueError, match="have changed since"):
        result.conflict()
