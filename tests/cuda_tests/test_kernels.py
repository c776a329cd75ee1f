"""The CUDA source itself, on the emulator or on a real GPU, against the CPU and the KKT check."""

import numpy as np
import pytest
import scipy.sparse as sp
from cuda_tests import emulator
from numpy.testing import assert_allclose, assert_array_equal
from sanitizers import run_sanitized
from truth import SIDES, assert_certified, simplex_projection

from bench.problems import application, block_diagonal, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project
from gpuproj._cuda import sources, streaming
from gpuproj._cuda.iterative import Iterative

COUNT = 3 if emulator.IS_SANITIZED else 35
STIFF = Polyhedron(np.diff(np.eye(40), 3, axis=0), 0)  # too ill-conditioned for SpaRSA


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(Iterative, "_shared_bytes", lambda self, real: 0)
    monkeypatch.setattr(streaming, "ROUND_STEPS", 4)


@pytest.fixture(params=["resident", "streaming"])
def kernels(request):
    if request.param == "streaming":
        request.getfixturevalue("streamed")


def in_both_orders(model, work):
    """Of threads and of blocks. On hardware it runs twice, and timing must change no bit."""
    results = []
    for is_reversed in (False, True):
        if model:
            model.is_reversed = is_reversed
        results.append(work())
    for first, second in zip(*results, strict=True):
        assert_array_equal(first, second)
    return results[0]


def long_lines():
    """A row and a column that are cut into segments, and enough lines for two blocks a tile."""
    rng = np.random.default_rng(0)
    A = sp.eye_array(40, 130, k=1).toarray() + sp.eye_array(40, 130, k=50).toarray()
    A[0], A[:, 0] = rng.uniform(0.5, 1, 130), rng.uniform(-0.2, 0.2, 40)
    return Polyhedron(A, -0.1, 0.3, -0.8, 0.9), rng


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_both_orders_of_sparsa(model, kernels, without_factors, precision):
    P, rng = long_lines()
    Y = rng.normal(size=(COUNT, 130))
    bounds = {"upper": rng.uniform(0.5, 1, Y.shape), "row_lower": -rng.random((len(Y), 40))}
    options = {"weights": rng.uniform(0.5, 2, 130), **bounds}

    def work():
        result = project(Y, P, device="cuda", precision=precision, **options)
        assert np.mean(result.stats.stage == "device") > 0.9
        assert_certified(P, Y, result, **options)
        return result.x, result.multipliers

    assert_allclose(
        in_both_orders(model, work)[0], project(Y, P, device="cpu", **options).x, atol=1e-7
    )


def with_dense_columns():
    rng = np.random.default_rng(0)
    A = np.hstack([np.diff(np.eye(152), 2, axis=0), rng.normal(size=(150, 2))])
    return Polyhedron(A, 0, 0.01, -0.5, 0.5)


def with_rows_that_presolve_takes():
    A = np.vstack([np.diff(np.eye(30), 2, axis=0), 2 * np.eye(30)[:5], np.ones((2, 30))])
    return Polyhedron(A, np.r_[np.zeros(33), -1, -2], np.r_[np.ones(28), 0, 1, 1, 1, 1, 3, 2])


CASES = {
    "thread_a_point": lambda: (application("simplex", 0.01), {}),
    "thread_a_row": lambda: (block_diagonal(application("simplex", 0.003), 40), {}),
    "block_a_row": lambda: (application("simplex", 0.2), {"weights": np.linspace(1, 2, 200)}),
    "solve_small": lambda: (application("tall", 0.2), {}),
    "solve_small, with few rows": lambda: (Polyhedron(np.vander(np.linspace(1, 2, 12), 4), 9), {}),
    "solve_eliminated": lambda: (application("trajectory", 0.1), {}),
    "iterate_factored": lambda: (STIFF, {}),
    "iterate_factored, with a border": lambda: (with_dense_columns(), {}),
    "restore, after presolve": lambda: (with_rows_that_presolve_takes(), {}),
    "certify_in_metric": lambda: (application("portfolio", 0.06), {"metric": np.eye(30) + 0.3}),
}


@pytest.mark.parametrize("has_own_entries", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_both_orders_of_each_kernel_and_its_gradient(
    request, model, launches, case, has_own_entries
):
    import cupy

    if case.startswith("iterate_factored"):
        request.getfixturevalue("sparsa_first")
    (P, options), rng = CASES[case](), np.random.default_rng(0)
    Y, cotangent = rng.normal(size=(2, 3, P.shape[1]))
    own = {"entries": P.A.data * rng.uniform(0.5, 2, (3, 1))} if has_own_entries else {}

    def work(device="cuda", there=cupy.asarray, back=lambda array: array.get()):
        projector = Projector(P, device, **options)
        result = projector.project(there(Y), **{name: there(each) for name, each in own.items()})
        assert device == "cpu" or result.stats.route == "device"
        gradients = projector.vjp(result, there(cotangent))
        return [back(each) for each in (result.x, gradients.y, *[gradients.entries] * len(own))]

    found, expected = in_both_orders(model, work), work("cpu", np.asarray, np.asarray)
    for part, truth in zip(found[:2], expected, strict=False):
        assert_allclose(part, truth, atol=1e-6)
    backward = "solve_disjoint_faces" if "_a_" in case and not own else "solve_faces"
    if P.A.nnz == np.prod(P.shape) and backward == "solve_faces" and P.shape[0] <= 32:
        backward = "solve_dense_faces"
    assert {backward, *[case.split(",")[0]] * (not own)} <= set(launches)


def test_both_orders_of_conjugate_gradients(model, without_factors):
    import cupy

    # They finish the first, and leave the second to the CPU.
    for P, is_left in (
        (application("birkhoff", 0.05), False),
        (Polyhedron(np.diff(np.eye(400), 2, axis=0), 0, 0), True),
    ):
        if is_left and emulator.IS_SANITIZED:
            continue
        Y, projector = points(P, 2), Projector(P, "cuda")
        expected = Projector(P, "cpu").project(Y)
        result = projector.project(cupy.asarray(Y), expected)
        (found,) = in_both_orders(model, lambda p=projector, r=result, y=Y: [p.vjp(r, y).y.get()])
        assert_allclose(found, projector.vjp(expected, Y).y, atol=1e-5)
        if model:
            model.downloads.clear()
            projector.vjp(result, Y)
            assert any(len(shape) == 2 for shape in model.downloads) == is_left


@pytest.mark.slow
def test_both_orders_under_asan():
    run_sanitized(__file__, "-k", "both_orders_of or invalid_points", "-m", "not gpu")


@pytest.mark.parametrize("n", [5, 100])
def test_float32_under_masks_stays_in_the_kernels(gpu, launches, n):
    import cupy

    Y = np.random.default_rng(0).normal(size=(70, n)).astype(np.float32)
    Y[:, 1], upper = -3.4e38, np.ones((70, n), np.float32)
    upper[::2, 2] = 0
    result = project(
        cupy.asarray(Y),
        Polyhedron(np.ones((1, n)), 1, 1, 0),
        device="cuda",
        upper=cupy.asarray(upper),
    )
    assert (result.stats.route, result.x.dtype) == ("device", np.float32)
    assert len(launches) <= 2
    assert_allclose(
        result.x.get(), simplex_projection(np.where(upper, Y, -1e9).astype(float)), atol=1e-7
    )


def test_invalid_points_and_empty_slots(gpu, kernels):
    P, rng = long_lines()
    Y = rng.normal(size=(3, 130))
    Y[1, 77] = np.nan
    with pytest.warns(UnsolvedWarning):
        result = project(Y, P, device="cuda", **{side: getattr(P, side) for side in SIDES})
    assert result.status.tolist() == [0, Status.INVALID_INPUT, 0]
    assert_allclose(result.x[::2], project(Y[::2], P, device="cpu").x, atol=1e-7)


def test_finished_points_leave_the_working_set(gpu, streamed, without_factors, launches):
    P = application("flow", 0.02)
    Y = points(P, 100)
    Y[5:] = project(Y[5:], P, device="cpu", tol=1e-12).x
    result = project(Y, P, device="cuda", precision="double")
    assert_certified(P, Y, result)
    assert (result.stats.sparsa_iterations[5:] == 1).all()
    assert launches.count("load") == 2


def test_what_the_device_cannot_finish_goes_to_the_cpu(gpu, kernels, without_factors):
    Y = points(STIFF, 4)
    result = project(Y, STIFF, device="cuda")
    assert_certified(STIFF, Y, result)
    assert (result.stats.sparsa_iterations > 0).all()
    assert "device" not in result.stats.stage


def test_short_launches_go_on_where_the_last_one_stopped(gpu, sparsa_first, launches, monkeypatch):
    monkeypatch.setattr("gpuproj._cuda.iterative.steps_a_launch", lambda work, count: 3)
    Y = points(STIFF, 4)
    result = project(Y, STIFF, device="cuda")
    assert_certified(STIFF, Y, result)
    assert result.stats.route == "device"
    assert launches.count("iterate_factored") >= result.stats.factorizations.max() / 3 > 1


RACE = """extern "C" __global__ void race(double* out) {
  __shared__ double cells[64];
  cells[threadIdx.x] = out[threadIdx.x];
  BARRIER;
  out[threadIdx.x] = cells[63 - threadIdx.x];
}
"""


def run_race(barrier, is_reversed, first):
    out = first + np.arange(64.0)
    kernel = emulator.Kernel(RACE.replace("BARRIER", barrier), ("--std=c++17",), "race")
    kernel.prepare((1,), (64,), (out,))(is_reversed)
    return out - first


def test_the_emulator_exposes_barrier_faults():
    assert_array_equal(run_race("__syncthreads()", False, 0), run_race("__syncthreads()", True, 99))
    assert (run_race("", False, 0) != run_race("", True, 99)).any()
    with pytest.raises(RuntimeError, match="diverged"):
        run_race("if (threadIdx.x < 40) __syncthreads()", False, 0)


def test_the_emulator_exposes_a_wrong_shuffle_mask(emulated, monkeypatch):
    source_of = sources.source_of
    monkeypatch.setattr(
        sources, "source_of", lambda name: source_of(name).replace("0xffffffffu", "0xffffu")
    )
    with pytest.raises(RuntimeError, match="mask is wrong"):
        project(np.zeros(100), application("simplex", 0.1), device="cuda")


@pytest.mark.parametrize("talk", ["__threadfence()", "atomicAdd(out, 1)"])
def test_no_kernel_can_depend_on_a_fence_or_a_ticket(talk):
    with pytest.raises(AssertionError, match="not declared"):
        run_race(talk, False, 0)


def test_subnormal_floats_keep_their_values(model):
    total, P = np.float32([[1e-39]]), Polyhedron(np.ones((1, 4)), 1, 1, 0)
    result = project(
        np.zeros((1, 4), np.float32), P, device="cuda", row_lower=total, row_upper=total
    )
    assert result.solved.all()
    assert_allclose(result.x.astype(float), float(total[0, 0]) / 4, rtol=1e-5)
