"""Every GPU entry point through the real CuPy. test_real_cupy.py runs this in a process of its own.

Values are checked wherever only gpuproj's kernels made them.
"""

import importlib
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import ml_dtypes
import numpy as np
import pytest
from cuda_tests import stand_in
from numpy.testing import assert_allclose

import gpuproj
from bench.problems import application, points
from gpuproj import Projector, _cli, _pipeline
from gpuproj._cuda.gpu import Gpu, gpu_numbered
from gpuproj._minimize.interface import METHODS
from gpuproj.jax._callbacks import run_on_stream, scratch_bytes
from gpuproj.jax._primitives import Layer, _projecting, _solving

cupy = stand_in.install()
cupyx = importlib.import_module("cupyx")
STIFF = gpuproj.Polyhedron(np.diff(np.eye(40), 3, axis=0), 0)
SIMPLEX, FLOW = application("simplex", 0.04), application("flow", 0.02)
POLYHEDRA = SIMPLEX, application("tall", 0.1), FLOW, application("isotonic", 0.04)


def in_a_new_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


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
        with mock.patch("gpuproj._cuda.elimination.MOST_CONSTRAINTS", 4096 if shared_bytes else 0):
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
            requested = _pipeline.RequestedOutputs(True, True, True, "bfloat16")
            _, (*_, sides) = _pipeline.project_for_layer(core, batch, None, (), requested)
            moves = batch, batch, None, batch
            assert len(_pipeline.solve_faces(core, sides, moves, {}, [True] * 4)) == 4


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
    Y = cupy.asarray(points(STIFF, 3))
    with mock.patch("gpuproj._cuda.schedule.MOST_FLOPS", 0):
        assert gpuproj.project(Y, STIFF, device="cuda").stats.route != "device"
    assert isinstance(gpuproj.project(Y, STIFF, device="cpu").x, cupy.ndarray)


def check_the_second_device():
    """From a new thread, as in a job's worker, and with the finisher's threads too."""

    def work():
        cupy.cuda.Device(1).use()
        Y = cupy.asarray(points(STIFF, 200))
        with mock.patch("gpuproj._cuda.schedule.MOST_FLOPS", 0):
            projector = Projector(STIFF, "cuda", workers=2)
            return Y, projector, projector.project(Y)

    def from_afar():
        assert projector.vjp(projector.project(Y), Y).y.device.id == 1
        return gpuproj.project(points(FLOW, 70), FLOW, device="cuda:1")

    stand_in.contexts.clear(), stand_in.launches.clear()
    with mock.patch("gpuproj._pipeline.scheduler.CHUNK_WORK", 1):
        Y, projector, result = in_a_new_thread(work)
        assert in_a_new_thread(from_afar).stats.device == result.stats.device == "cuda:1"
    assert result.stats.route != "device"
    assert stand_in.contexts == {device for _, device, _ in stand_in.launches} == {1}
    projector.project(Y)
    assert stand_in.current_device() == 0


def check_that_the_main_thread_wakes_no_other_device():
    stand_in.contexts.clear(), vars(stand_in._thread).clear()
    assert gpuproj.project(points(FLOW, 3), FLOW, device="cuda:1").stats.device == "cuda:1"
    assert stand_in.contexts == {1}
    assert stand_in.current_device() == 0


def check_that_a_stream_in_use_stays():
    (stream := cupy.cuda.Stream(non_blocking=True)).use()
    try:
        gpuproj.project(points(FLOW, 3), FLOW, device="cuda")
        assert cupy.cuda.get_current_stream().ptr == stream.ptr
    finally:
        cupy.cuda.Stream.null.use()


def check_that_a_wrong_device_is_caught():
    with cupy.cuda.Device(1):
        Y = cupy.asarray(points(SIMPLEX, 3))
    (projector := Projector(SIMPLEX, "cuda")).project(Y)
    assert not stand_in.violations
    with mock.patch.object(Gpu, "enter", return_value=None):
        projector.project(Y)
    assert "runs on cuda:0, with something of cuda:1" in stand_in.violations[0]
    stand_in.violations.clear()


def check_that_a_capture_refuses_what_cuda_does():
    array, stream = cupy.asarray([1.0]), cupy.cuda.Stream(non_blocking=True)
    pinned = cupyx.empty_pinned(1)
    for fault, misuse in {
        "a wait": lambda: cupy.cuda.runtime.streamSynchronize(stream.ptr),
        "an allocation": lambda: cupy.cuda.Memory(8),
        "a download": lambda: array.data.copy_to_host_async(
            pinned.ctypes.data, 8, cupy.cuda.Stream.null
        ),
        "the legacy stream": lambda: array.data.memset_async(0, 8, cupy.cuda.Stream.null),
    }.items():
        stream.begin_capture()
        misuse()
        stream.end_capture()
        assert stand_in.violations[0] == f"{fault} during a capture"
        stand_in.violations.clear()


def check_a_first_call_in_a_capture_says_what_to_do():
    Y, projector = cupy.asarray(points(FLOW, 3)), Projector(FLOW, "cuda")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        with pytest.raises(RuntimeError, match="run the same step once"):
            projector.project(Y)
        stream.end_capture()
    assert projector.project(Y).solved.all()


def check_a_fork():
    Y = cupy.asarray(points(SIMPLEX, 3))
    (projector := Projector(SIMPLEX, "cuda")).project(Y)
    with mock.patch("os.getpid", return_value=-1):
        with pytest.raises(RuntimeError, match="'spawn'"):
            projector.project(Y)
        with pytest.raises(RuntimeError, match="'spawn'"):
            gpuproj.project(Y.get(), SIMPLEX, device="cuda")


def check_the_buffers_of_jax():
    """As XLA runs a command buffer: it records the very first run, on buffers of its own."""
    for P in (SIMPLEX, FLOW):
        (core := Layer(P)).waits, (m, n) = False, P.shape
        Y, cotangent = np.random.default_rng(0).normal(size=(2, 5, n)).astype(np.float32)
        y, force = cupy.zeros((5, n), np.float32), cupy.asarray(cotangent)
        x, gradient = (cupy.empty((5, n), np.float32) for _ in range(2))
        status, sides = cupy.empty(5, np.int8), cupy.empty((5, m + n), np.int8)
        forward = _projecting(core=core, names=["y"], narrow="")
        backward = _solving(core=core, names=["sides", "force"], wanted=["weighed_move"])
        steps = [
            (task, [*outputs, cupy.empty(scratch_bytes(task, [0], given), np.uint8)], given)
            for task, outputs, given in (
                (forward, [x, cupy.empty((5, m), np.float32), status, sides], [y]),
                (backward, [gradient], [sides, force]),
            )
        ]
        stream, used = (
            cupy.cuda.Stream(non_blocking=True),
            cupy.get_default_memory_pool().used_bytes,
        )
        before = used()
        stream.begin_capture()
        for task, outputs, given in steps:
            run_on_stream(task, stream.ptr, outputs, given)
        graph = stream.end_capture()
        assert used() <= before
        y.set(Y)
        graph.launch(stream)
        expected = (on_cpu := Projector(P, "cpu")).project(Y)
        assert not status.get().any()
        assert_allclose(x.get(), expected.x, atol=1e-6)
        assert_allclose(gradient.get(), on_cpu.vjp(expected, cotangent).y, atol=1e-5)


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


def check_doctor():
    # Only the loop needs CuPy's own kernels.
    fault = _cli.doctor._gpu_fault(gpu_numbered(cupy, 0))
    assert fault == "its loop differs from the CPU's", fault


if __name__ == "__main__":
    stand_in.run_checks(globals())
