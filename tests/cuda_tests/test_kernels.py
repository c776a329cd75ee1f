"""The CUDA source itself, on the emulator or on a real GPU, against the CPU and the KKT check."""

import os

import numpy as np
import pytest
import scipy.sparse as sp
from cuda_tests import emulator
from numpy.testing import assert_allclose, assert_array_equal
from sanitizers import run_sanitized
from truth import SIDES, assert_certified

from bench.problems import APPLICATIONS, application, points
from gpuproj import Polyhedron, Status, UnsolvedWarning, project
from gpuproj._cuda import solver


@pytest.fixture(params=["resident", "streaming"])
def kernels(request, monkeypatch):
    if request.param == "streaming":
        monkeypatch.setattr(solver, "SHARED_BYTES", 0)
        monkeypatch.setattr(solver, "ROUND_STEPS", 4)


def long_lines():
    """A row and a column that are cut into segments, and enough lines for two blocks a tile."""
    rng = np.random.default_rng(0)
    A = sp.eye_array(40, 130, k=1).toarray() + sp.eye_array(40, 130, k=50).toarray()
    A[0], A[:, 0] = rng.uniform(0.5, 1, 130), rng.uniform(-0.2, 0.2, 40)
    return Polyhedron(A, -0.1, 0.3, -0.8, 0.9), rng


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_both_orders_match_the_cpu(emulated, kernels, precision):
    P, rng = long_lines()
    Y = rng.normal(size=(3 if emulator.IS_SANITIZED else 35, 130))
    bounds = {"upper": rng.uniform(0.5, 1, Y.shape), "row_lower": -rng.random((len(Y), 40))}
    options = {"weights": rng.uniform(0.5, 2, 130), **bounds}
    results = []
    for emulated.is_reversed in (False, True):
        results.append(project(Y, P, device="cuda", precision=precision, **options))
    assert_array_equal(results[0].multipliers, results[1].multipliers)
    assert np.mean(results[0].stats.stage == "device") > 0.9
    assert_certified(P, Y, results[0], **options)
    assert_allclose(results[0].x, project(Y, P, device="cpu", **options).x, atol=1e-7)


def test_both_orders_under_asan():
    run_sanitized(__file__, "-k", "both_orders_match or invalid_points", "-m", "not gpu")


def test_invalid_points_and_empty_slots(gpu, kernels):
    P, rng = long_lines()
    Y = rng.normal(size=(3, 130))
    Y[1, 77] = np.nan
    with pytest.warns(UnsolvedWarning):
        result = project(Y, P, device="cuda", **{side: getattr(P, side) for side in SIDES})
    assert result.status.tolist() == [0, Status.INVALID_INPUT, 0]
    assert_allclose(result.x[::2], project(Y[::2], P, device="cpu").x, atol=1e-7)


def test_finished_points_leave_the_working_set(emulated, monkeypatch):
    monkeypatch.setattr(solver, "SHARED_BYTES", 0)
    P = application("flow", 0.02)
    Y = points(P, 100)
    Y[5:] = project(Y[5:], P, device="cpu", tol=1e-12).x
    result = project(Y, P, device="cuda", precision="double")
    assert_certified(P, Y, result)
    assert (result.stats.sparsa_iterations[5:] == 1).all()
    assert [what for kind, what, _ in emulated.log if kind == "run"].count("load") == 2


def test_most_applications_finish_on_the_device(gpu):
    shares = {}
    for name in APPLICATIONS:
        P = application(name, float(os.environ.get("GPUPROJ_TEST_SIZE", 0.1)))
        Y = points(P, 20)
        result = project(Y, P, device="cuda")
        assert_certified(P, Y, result)
        shares[name] = np.mean(result.stats.stage == "device")
    print(shares)
    assert sum(share >= 0.95 for share in shares.values()) >= 6, shares


def test_what_sparsa_cannot_finish_goes_to_the_cpu(gpu, kernels):
    P = Polyhedron(np.diff(np.eye(40), 3, axis=0), 0)
    Y = points(P, 4)
    result = project(Y, P, device="cuda")
    assert_certified(P, Y, result)
    assert (result.stats.sparsa_iterations > 0).all()
    assert "device" not in result.stats.stage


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
