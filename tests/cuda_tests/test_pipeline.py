"""The real driver and scheduler, end to end."""

import contextlib
import gc
import json
import os
import re
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import assert_certified, proves_empty

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, _native, project
from gpuproj._cpu.host import HostRun
from gpuproj._cuda import pipeline, problem, solver, staging
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.iterative import Iterative
from gpuproj._cuda.model import DeviceModel

P = application("birkhoff", 0.02)
Y = points(P, 150)
HUNG = 3600  # seconds: only a deadlock waits that long


@pytest.fixture(autouse=True)
def chunks_of_32(monkeypatch, routes_only):
    monkeypatch.setattr(solver, "CHUNK_VALUES", 1)


@pytest.fixture
def impatient(monkeypatch, without_factors):
    """About half of the points go to the CPU."""
    monkeypatch.setattr(problem, "MOST_BUDGET", 22.0)


def before_each(monkeypatch, owner, name, act):
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *given: act(*given) or method(self, *given))


def runs(gpu, what):
    return [k for k, entry in enumerate(gpu.log) if entry[:2] == ("run", what)]


def test_many_chunks_with_hand_off(gpu, impatient):
    results = [project(Y, P, device="cuda", workers=workers) for workers in (1, 3)]
    assert_certified(P, Y, results[0])
    assert 0 < np.mean(results[0].stats.stage == "device") < 1
    assert_array_equal(results[0].x, results[1].x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_device_arrays_in_and_out(gpu, impatient, dtype):
    import cupy

    batch = Y.astype(dtype).reshape(3, 50, -1)
    upper = np.linspace(0.3, 1, 50)[:, None]
    upper[7] = 0.01
    with pytest.warns(UnsolvedWarning):
        expected = project(batch, P, device="cpu", upper=upper, lower=0)
    with pytest.warns(UnsolvedWarning):
        result = project(cupy.asarray(batch), P, device="cuda", upper=cupy.asarray(upper), lower=0)
    for array in (result.x, result.multipliers, result.error, result.certificate):
        assert isinstance(array, cupy.ndarray)
    assert result.x.dtype == dtype
    assert_array_equal(result.status, expected.status)
    assert_allclose(result.x.get(), expected.x, atol=1e-6)
    assert proves_empty(P, result.certificate.get()[1, 7], upper=np.full(P.shape[1], 0.01))


def test_only_unfinished_points_cross_to_the_host(model, impatient):
    import cupy

    projector, downloads = Projector(P, "cuda"), model.downloads if model else []
    result = projector.project(cupy.asarray(Y))
    crossed = sum(shape[0] for shape in downloads if shape[1:] == P.shape[1:])
    assert np.count_nonzero(result.stats.stage != "device") == crossed > 0 or not model
    downloads.clear()
    again = projector.project(cupy.asarray(Y), warm_start=result)
    assert (again.stats.stage == "device").all()
    assert all(shape[1:] == (4,) for shape in downloads)  # the reports


@pytest.mark.parametrize("kernel", ["resident", "short launches", "streaming"])
def test_a_steady_call_is_lean(model, monkeypatch, kernel):
    import cupy

    if kernel == "streaming":
        monkeypatch.setattr(Iterative, "_shared_bytes", lambda self, real: 0)
    if kernel == "short launches":
        monkeypatch.setattr("gpuproj._cuda.iterative.steps_a_launch", lambda work, count: 12)
    projector, batch = Projector(P, "cuda"), cupy.asarray(Y[:20].astype(np.float32))
    easy = projector.project(batch).x
    monkeypatch.setattr(threading.Thread, "start", None)
    counts, log = (model.counts, model.log) if model else ({"wait": 1}, [])
    if model:
        counts.clear(), log.clear()
    assert_allclose(projector.project(batch).x.get(), easy.get(), atol=1e-6)
    assert (counts["wait"] - 2 * bool(model), counts.get("stream", 0)) == (1, 0)  # `get` waits too
    assert [what for kind, what, _ in log if kind == "run"].count("array") <= 1  # the rays' zeros

    # After an easy call, a hard one still ends on the device.
    projector.project(cupy.asarray(np.full((20, P.shape[1]), P.shape[1] ** -0.5)))
    assert projector.project(100 * batch).stats.route == "device"


@pytest.mark.parametrize("waits", [True, False])
def test_the_set_up_is_complete_for_any_stream(emulated, monkeypatch, waits):
    import cupy

    if not waits:
        monkeypatch.setattr(
            Gpu, "upload", lambda self, array, dtype=None: cupy.asarray(np.array(array, dtype))
        )
    projector = Projector(application("simplex", 0.01), "cuda")
    model = projector._core.engines.usual((10,)).model
    with cupy.cuda.Stream(non_blocking=True) as first:
        lower = projector._core.choice.gpu_for(0).kept(model, DeviceModel, model).bounds.lower
    assert (lower.get() == 0).all() == waits
    assert waits or emulated.violations.pop() == "download does not wait for upload"
    first.synchronize()


def test_bfloat16(gpu):
    import cupy
    from ml_dtypes import bfloat16

    batch = Y[:4].astype(bfloat16)
    expected = project(batch.astype(np.float32), P, device="cpu").x
    for device in ("cuda", "cpu"):
        x = project(cupy.asarray(batch), P, device=device).x.get()
        assert x.dtype == np.float32
        assert_allclose(x, expected, atol=1e-6)


def test_it_waits_for_the_callers_stream(gpu):
    import cupy

    projector = Projector(P, "cuda")
    expected = projector.project(Y).x
    with cupy.cuda.Stream(non_blocking=True):
        x = projector.project(cupy.asarray(Y / 2) * 2).x
        assert_array_equal(x.get(), expected)


def test_any_dlpack_tensor(gpu):
    import cupy

    class Tensor:
        shape = Y.shape

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self, **options):
            array = cupy.asarray(Y)
            return array.__dlpack__(**options) if hasattr(array, "__dlpack__") else array

    assert_allclose(project(Tensor(), P, device="cuda").x.get(), project(Y, P).x, atol=1e-7)
    assert_array_equal(project(Tensor(), P, device="cpu").x, project(Y, P, device="cpu").x)


def test_the_cpu_gives_device_arrays_back(gpu):
    import cupy

    assert_array_equal(project(cupy.asarray(Y), P, device="cpu").x.get(), project(Y, P).x)


@pytest.mark.parametrize("waiter", ["compute", "download"])
def test_a_dropped_wait_between_streams_is_a_race(emulated, sparsa_first, monkeypatch, waiter):
    enter = pipeline.Pipeline._run_chunks

    def forget_waits(self):
        getattr(self._streams, waiter).wait_event = lambda event: None
        return enter(self)

    monkeypatch.setattr(pipeline.Pipeline, "_run_chunks", forget_waits)
    with contextlib.suppress(TypeError, UnsolvedWarning):
        project(Y, P, device="cuda")
    earlier = {"compute": "upload", "download": "restore"}[waiter]
    assert re.search(f"does not wait for ({earlier}|certify|admit)", emulated.violations[0])
    emulated.violations.clear()


def test_transfers_overlap_with_iteration(emulated, sparsa_first):
    (projector := Projector(P, "cuda", precision="double")).project(Y)
    emulated.log.clear()
    projector.project(Y)
    queued = [
        k for k, entry in enumerate(emulated.log) if entry[:2] == ("queue", "iterate_resident")
    ]
    uploads = [k for k, entry in enumerate(emulated.log) if entry[:2] == ("queue", "upload")]
    iterations, downloads = runs(emulated, "iterate_resident"), runs(emulated, "download")[::4]
    assert len(iterations) == 5
    for k in range(1, 4):
        # Chunk k is in flight from `queued` to `iterations`, and both transfers fall inside that.
        assert queued[k] < downloads[k - 1] < iterations[k]
        assert queued[k] < uploads[k + 1] < iterations[k]
    assert len({emulated.log[k][2] for k in (queued[1], uploads[1], downloads[1])}) == 3


def test_the_cpu_finishes_while_the_device_iterates(gpu, impatient, launches, monkeypatch):
    finishing, last_chunk, solve = threading.Event(), threading.Event(), HostRun.solve

    def wait_for_device(*arguments):
        finishing.set()
        assert last_chunk.wait(HUNG)
        return solve(*arguments)

    def wait_for_cpu(launch):
        if launch.function == "certify" and launches.count("certify") == 3:
            assert finishing.wait(HUNG)
            last_chunk.set()

    monkeypatch.setattr(HostRun, "solve", wait_for_device)
    before_each(monkeypatch, Gpu, "run", wait_for_cpu)
    assert_certified(P, Y, project(Y, P, device="cuda"))
    assert last_chunk.is_set()


def test_the_trace_has_every_stage(gpu, impatient, tmp_path):
    project(Y, P, device="cuda").stats.write_trace(tmp_path / "trace.json")
    names = [
        event["name"] for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    ]
    assert [names.count(name) for name in ("upload", "device", "download")] == [5, 5, 5]
    assert "certify" in names


@pytest.fixture
def limit_memory(gpu):
    import cupy

    pool = cupy.get_default_memory_pool()

    def limit(spare_bytes):
        gc.collect()
        pool.free_all_blocks()
        pool.set_limit(size=pool.used_bytes() + spare_bytes)

    yield limit
    pool.set_limit(size=0)


@pytest.mark.parametrize("asks_first", [True, False])
def test_chunks_shrink_to_fit_the_memory(limit_memory, launches, monkeypatch, asks_first):
    monkeypatch.setattr(solver, "SURELY_FREE_BYTES", 0 if asks_first else 2**30)
    projector = Projector(P, "cuda")
    projector.project(Y[0])
    limit_memory(50_000)
    assert_certified(P, Y, projector.project(Y))
    assert launches.count("certify") > 6


def test_no_room_for_one_point(limit_memory):
    projector = Projector(P, "cuda")
    projector.project(Y)
    limit_memory(100)
    with pytest.raises(MemoryError, match="device='cpu'"):
        projector.project(Y)


@pytest.mark.parametrize("stage", ["send", "certify", "fetch", "finisher", "ctrl-c"])
def test_a_failure_in_any_stage_drains_the_rest(model, impatient, monkeypatch, stage):
    projector, threads = Projector(P, "cuda", workers=2), threading.active_count()
    calls = []

    def fail(what):
        calls.append(what)
        if stage == "ctrl-c" and what == "certify" and calls.count(what) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        if what == stage and calls.count(what) == 2:
            raise RuntimeError("broken")

    with monkeypatch.context() as patch:
        before_each(patch, HostRun, "solve", lambda *_: fail("finisher"))
        before_each(patch, staging.Staging, "send", lambda *_: fail("send"))
        before_each(patch, staging.Staging, "fetch", lambda *_: fail("fetch"))
        before_each(patch, Gpu, "run", lambda launch: fail(launch.function))
        with pytest.raises(KeyboardInterrupt if stage == "ctrl-c" else RuntimeError):
            projector.project(np.tile(Y, (20, 1)))
    assert threading.active_count() == threads
    assert not model or model.is_idle()
    assert calls.count("certify") < 20
    assert_certified(P, Y, projector.project(Y))


def test_a_time_limit_acts_between_launches(gpu, sparsa_first, launches, monkeypatch):
    monkeypatch.setattr("gpuproj._cuda.iterative.steps_a_launch", lambda work, count: 1)
    projector = Projector(P, "cuda")
    projector.project(Y[:4])
    launches.clear()
    stop = _native.Stop(np.inf)
    monkeypatch.setattr(_native, "Stop", lambda seconds: stop)
    before_each(monkeypatch, Gpu, "run", lambda launch: len(launches) == 3 and stop.cancel())
    with pytest.warns(UnsolvedWarning):
        result = projector.project(100 * Y[:4])
    assert (result.status == Status.TIME_LIMIT).all()
    assert len(launches) <= 8


def test_a_time_limit_keeps_the_devices_iterate(gpu):
    with pytest.warns(UnsolvedWarning):
        result = project(Y, Polyhedron(P.A, 1, 1, 0, 0.5), device="cuda", time_limit=0)
    assert (result.status == Status.TIME_LIMIT).all()
    assert_array_equal(result.x, Y.clip(0, 0.5))
