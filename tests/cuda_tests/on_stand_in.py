"""Every GPU entry point through the real CuPy. test_real_cupy.py runs this in a process of its own.

Values are checked wherever only gpuproj's kernels made them.
"""

import os
import sys
import threading
import traceback
import warnings

import ml_dtypes
import numpy as np
from cuda_tests import stand_in
from numpy.testing import assert_allclose

import gpuproj
from bench.problems import application, points
from gpuproj import Projector, _cli, _pipeline
from gpuproj._cuda.gpu import gpu_numbered
from gpuproj._minimize import METHODS
from gpuproj.jax._callbacks import run_on_buffers

cupy = stand_in.install()
SIMPLEX, FLOW = application("simplex", 0.04), application("flow", 0.02)
POLYHEDRA = SIMPLEX, application("tall", 0.1), FLOW, application("isotonic", 0.04)


def check_host_and_device_batches():
    for P in POLYHEDRA:
        Y = points(P, 40).astype(np.float32)
        expected = gpuproj.project(Y, P, device="cpu").x
        for batch in (Y, cupy.asarray(Y)):
            result = gpuproj.project(batch, P, device="cuda")
            assert result.stats.route == "device"
            assert_allclose(cupy.asnumpy(result.x), expected, atol=1e-6)


def check_a_steady_call():
    gpu = gpu_numbered(cupy, 0)
    usual = gpu.shared_bytes
    for P, shared_bytes in [(FLOW, 0), *((P, usual) for P in POLYHEDRA)]:
        gpu.shared_bytes = shared_bytes
        projector, Y = Projector(P, "cuda"), cupy.asarray(points(P, 8).astype(np.float32))
        for _ in range(3):
            projector.project(Y)
        stand_in.calls.clear()
        start, threading.Thread.start = threading.Thread.start, None
        result = projector.project(Y)
        threading.Thread.start, calls = start, dict(stand_in.calls)
        assert calls.pop("streamSynchronize") == 1, calls
        assert not [
            name
            for name in calls
            if any(word in name for word in ("alloc", "Alloc", "Create", "Synch"))
        ], calls
        assert ("graphLaunch" in calls) == (not gpu.shared_bytes)
        assert_allclose(result.x.get(), gpuproj.project(Y.get(), P, device="cpu").x, atol=1e-6)


def check_more_shared_memory_than_48_kb():
    P = application("isotonic", 1.3)
    stand_in.calls.clear()
    assert gpuproj.project(np.arange(1300.0), P, device="cuda").stats.route == "device"
    assert not stand_in.calls["graphLaunch"]


def check_own_data_and_gradients():
    P, rng = POLYHEDRA[1], np.random.default_rng(0)
    Y, (m, n) = points(P, 6), P.shape
    for own in (
        {"row_upper": P.row_upper + rng.random((6, m)), "lower": np.full(n, -0.2)},
        {"entries": P.A.data * rng.uniform(0.9, 1.1, (6, P.A.nnz))},
        {"A": rng.normal(size=(6, m, n))},
    ):
        on_cpu, on_gpu = Projector(P, "cpu"), Projector(P, "cuda")
        expected = on_cpu.project(Y, **own)
        found = on_gpu.project(
            cupy.asarray(Y), **{k: cupy.asarray(each) for k, each in own.items()}
        )
        assert_allclose(found.x.get(), expected.x, atol=1e-9)
        gradients = on_gpu.vjp(found, cupy.asarray(Y))
        assert all(getattr(gradients, name).shape[0] == 6 for name in own)
        if "lower" in own:
            assert_allclose(gradients.y.get(), on_cpu.vjp(expected, Y).y, atol=1e-8)


def check_what_needs_cupys_own_kernels():
    Y, n = cupy.asarray(points(FLOW, 6).reshape(2, 3, -1)), FLOW.shape[1]
    for options in ({"weights": np.arange(1, n + 1)}, {"metric": np.eye(n) + 0.1}):
        projector = Projector(FLOW, "cuda", **options)
        core = _pipeline.core_of(projector)
        for batch in (
            Y,
            Y[:, ::2],
            Y.astype(np.float32),
            Y.astype(ml_dtypes.bfloat16),
            Y.astype(int),
        ):
            result = projector.project(
                batch, projector.project(batch), upper=cupy.asarray([[[1.0]], [[-1.0]]])
            )
            assert projector.vjp(result, batch).lower.shape == batch.shape
            _, sides = _pipeline.project_with_sides(core, batch, None, ())
            moves = batch, batch, None, batch
            assert len(_pipeline.solve_faces(core, sides, moves, {}, [True] * 4)) == 4
    result = gpuproj.project(Y.astype(np.float32), FLOW, device="cuda", lower=0)
    assert _pipeline.narrowed(core, result, "bfloat16").dtype == np.float32


def check_terms():
    P, rng = POLYHEDRA[1], np.random.default_rng(0)
    Y, (m, n) = points(P, 6), P.shape
    weights = rng.uniform(0.5, 2, Y.shape)
    metric, penalty = weights[..., None] * np.eye(n) + 0.1, rng.random((6, m))
    for own in (
        {"weights": weights},
        {"penalty": penalty},
        {"metric": metric},
        {"metric": metric, "penalty": penalty},
        {"weights": weights * (weights > 1)},
    ):
        projector = Projector(P, "cuda")
        found = projector.project(cupy.asarray(Y), **{k: cupy.asarray(v) for k, v in own.items()})
        gradients = projector.vjp(found, cupy.asarray(Y))
        assert all(getattr(gradients, name).shape == each.shape for name, each in own.items())


def check_what_the_cpu_finishes():
    Y = cupy.asarray(points(SIMPLEX, 3))
    result = gpuproj.project(Y, SIMPLEX, device="cuda", upper=np.zeros(SIMPLEX.shape[1]))
    assert result.stats.route != "device"
    assert isinstance(gpuproj.project(Y, SIMPLEX, device="cpu").x, cupy.ndarray)


def check_minimize():
    cupy.cuda.set_allocator(None)  # fresh memory never reads as a residual of zero
    for method in METHODS:
        x0 = cupy.asarray(points(SIMPLEX, 3))
        found = gpuproj.minimize(
            lambda x: ((x * x).sum(axis=1), 2 * x),
            x0,
            SIMPLEX,
            method,
            1e-12,
            maxiter=2,
            device="cuda",
        )
        assert found.nfev > 1, (method, found)
    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)


def check_the_buffers_of_jax():
    Y, out = cupy.asarray(points(SIMPLEX, 3)), cupy.zeros((3, SIMPLEX.shape[1]))
    run_on_buffers(lambda y: [gpuproj.project(y, SIMPLEX, device="cuda").x], 7, [out], [Y])
    assert_allclose(out.get(), gpuproj.project(Y.get(), SIMPLEX).x, atol=1e-9)


def check_doctor():
    # Only the loop needs CuPy's own kernels.
    fault = _cli.doctor._gpu_fault(gpu_numbered(cupy, 0))
    assert fault == "its loop differs from the CPU's", fault


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", gpuproj.UnsolvedWarning)
    failures = 0
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            try:
                check()
                print(name, "passed", flush=True)
            except Exception:
                failures += 1
                traceback.print_exc()
    sys.stderr.flush()
    os._exit(failures)
