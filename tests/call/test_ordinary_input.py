import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import assert_certified, random_case, seeds, sides_of, simplex_projection

from gpuproj import Polyhedron, project

inf = np.inf
A = np.array([[1.0, 1, 1, 0], [0, 2, -1, 1], [1, 0, 0, 3]])
BOUNDS = [1, -inf, -1], [1, 0.5, 2], -1, 2
Y = np.random.default_rng(0).integers(-4, 5, (6, 4)).astype(float)

SMALL_CASES = {
    "no rows": ((np.zeros((0, 2)), [], [], 0, 1), [2, -1], [1, 0]),
    "no bounds": (([[1, 2]],), [3, 4], [3, 4]),
    "one variable": (([[2], [-1]], [-inf, -5], [3, inf]), [7], [1.5]),
    "zero row and column": (([[0, 0, 0], [1, 1, 0]], [-1, 2], [0, 2]), [0, 0, 5], [1, 1, 5]),
    "duplicate rows": (([[1, 1], [1, 1], [3, 3]], [2, 1, 3], inf), [0, 0], [1, 1]),
    "opposite rows": (([[1, 1], [-1, -1]], [2, -2], inf), [4, 0], [3, -1]),
    "dependent rows": (
        ([[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 2], [1, 1, 2]),
        [0] * 3,
        [1 / 3, 2 / 3, 1 / 3],
    ),
    "fixed variables": (([[1, 1, 1]], 3, 3, [2, -9, -9], [2, 9, 9]), [0, 0, 0], [2, 0.5, 0.5]),
    "all fixed": (([[0.1, 0.2]], 0.3, 0.3, 1, 1), [5, 5], [1, 1]),
    "a single point": (([[1, 1], [1, -1], [-1, 0]], [2, 0, -1], inf), [-3, 8], [1, 1]),
    "a corner of the box": (([[1, 1]], 2, inf, 0, 1), [-3, 0.5], [1, 1]),
    "already inside": (([[1, 1]], 0, 5, 0, 9), [1, 2], [1, 2]),
    "at the origin": (([[1, -1], [1, 2]], 0, 0), [0, 0], [0, 0]),
    "onto the origin": (([[1, -1], [1, 2]], 0, 0), [3, 1], [0, 0]),
    "1e20 bounds": (([[1, 1], [1, 2]], [2, -1e20], 1e20, -1e30, 1e20), [0, 0], [1, 1]),
    "loose bounds": (([[1, 1], [1, 2]], [2, -1e18], 1e15, -1e19, 1e12), [0, 0], [1, 1]),
}


@pytest.mark.parametrize(("arguments", "y", "x"), SMALL_CASES.values(), ids=SMALL_CASES)
def test_small_case(device, arguments, y, x):
    P = Polyhedron(*arguments)
    result = project(y, P, device=device)
    assert_certified(P, y, result)
    assert_allclose(result.x, x, atol=1e-8)


@pytest.mark.parametrize("shape", [(0, 4), (3, 0, 4), (4,), (1, 4), (2, 3, 4)])
def test_results_keep_the_leading_shape(device, shape):
    result = project(np.ones(shape), Polyhedron(A, *BOUNDS), device=device)
    assert result.x.shape == shape
    assert result.multipliers.shape == result.certificate.shape == (*shape[:-1], 3)
    counts = result.status, result.solved, result.error, result.stats.iterations, result.stats.stage
    assert {array.shape for array in counts} == {shape[:-1]}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "integer": lambda a: a.astype(np.int16),
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "list": np.ndarray.tolist,
    "objects": lambda a: a.astype(object),
}


@pytest.mark.parametrize("convert", LAYOUTS.values(), ids=LAYOUTS)
def test_layout_does_not_matter(device, convert):
    expected = project(Y, Polyhedron(A, *BOUNDS), device=device).x
    assert_array_equal(
        project(convert(Y), Polyhedron(convert(A), *BOUNDS), device=device).x, expected
    )


def test_a_transposed_batch(device):
    P, batch = Polyhedron(A, *BOUNDS), Y.reshape(2, 3, 4).transpose(1, 0, 2)
    assert_certified(P, batch, project(batch, P, device=device))


def test_float32_is_rounded_from_float64_and_stays_within_bounds(device):
    P = Polyhedron(A, *BOUNDS[:2], -0.7, 0.6)
    single, double = (project(Y.astype(dtype), P, device=device) for dtype in (np.float32, float))
    assert single.x.dtype == np.float32
    assert ((P.lower <= single.x) & (single.x <= P.upper)).all()
    assert_allclose(single.x, double.x, rtol=1.2e-7)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("family", [sp.coo_array, sp.coo_matrix])
def test_sparse_formats(family, kind):
    assert_array_equal(Polyhedron(family(A).asformat(kind)).A.toarray(), A)


def test_unsorted_and_repeated_entries_are_summed_without_touching_the_original():
    data, indices = np.array([1.0, 2, 3, 4, -4]), np.array([2, 0, 2, 1, 1], np.int64)
    matrix = sp.csr_array((data, indices, np.array([0, 3, 5], np.int64)), shape=(2, 3))
    P = Polyhedron(matrix)
    assert_array_equal(P.A.toarray(), [[2, 0, 4], [0, 0, 0]])
    assert P.A.nnz == 2
    assert_array_equal(matrix.indices, [2, 0, 2, 1, 1])


def test_a_polyhedron_keeps_its_own_copy():
    matrix, upper = sp.csr_array(np.ones((1, 4))), np.ones(1)
    P = Polyhedron(matrix, upper, upper, 0)
    matrix.data[:] = upper[:] = P.A.data[:] = 7
    assert_allclose(project(Y, P).x, simplex_projection(Y), atol=1e-12)


@given(seeds)
def test_scaling_rows_leaves_x_unchanged(device, seed):
    rng, P, Y = random_case(seed)
    scales = 10.0 ** rng.integers(-12, 13, P.shape[0])
    scaled = Polyhedron(
        scales[:, None] * P.A, scales * P.row_lower, scales * P.row_upper, P.lower, P.upper
    )
    result = project(Y, scaled, device=device)
    assert result.solved.all()
    assert_allclose(result.x, project(Y, P, device="cpu").x, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12])
@given(seeds)
def test_scaling_the_problem_scales_x(device, scale, seed):
    _, P, Y = random_case(seed, count=3)
    result = project(
        scale * Y, Polyhedron(P.A, *(scale * side for side in sides_of(P))), device=device
    )
    assert result.solved.all()
    assert_allclose(result.x / scale, project(Y, P, device="cpu").x, atol=1e-6)


def test_a_box_of_scalars_fits_any_length(device):
    P = Polyhedron(None, upper=1)
    assert project([2, 0], P, device=device).x.tolist() == [1, 0]
    assert project([2, 0, 3], P, device=device).x.tolist() == [1, 0, 1]
