"""The real driver and scheduler, end to end."""

import gc
import json
import os
import signal
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import assert_certified, proves_empty

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project
from gpuproj._cpu.host import Host
from gpuproj._cuda import pipeline, solver

P = application("birkhoff", 0.02)
Y = points(P, 150)


@pytest.fixture(autouse=True)
def chunks_of_32(monkeypatch):
    monkeypatch.setattr(pipeline, "CHUNK_VALUES", 1)


@pytest.fixture
def impatient(monkeypatch):
    """About half of the points go to the CPU."""
    monkeypatch.setattr(solver, "BUDGET", 22.0)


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


def test_only_unfinished_points_cross_to_the_host(emulated, impatient):
    import cupy

    projector = Projector(P, "cuda")
    result = projector.project(cupy.asarray(Y))
    crossed = sum(shape[0] for shape in emulated.downloads if shape[1:] == P.shape[1:])
    assert crossed == np.count_nonzero(result.stats.stage != "device") > 0
    emulated.downloads.clear()
    again = projector.project(cupy.asarray(Y), warm_start=result)
    assert (again.stats.stage == "device").all()
    assert all(len(shape) == 1 for shape in emulated.downloads)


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


@pytest.mark.parametrize("waiter", ["_compute", "_download"])
def test_without_an_event_wait_the_answers_are_wrong(emulated, monkeypatch, waiter):
    enter = pipeline.DeviceSource._run_chunks

    def forget_waits(self):
        getattr(self, waiter).wait_event = lambda event: None
        enter(self)

    monkeypatch.setattr(pipeline.DeviceSource, "_run_chunks", forget_waits)
    monkeypatch.setattr(sys.modules["cupy"].cuda, "get_elapsed_time", lambda *_: 0)
    with pytest.raises((AssertionError, UnsolvedWarning)):
        assert_certified(P, Y, project(Y, P, device="cuda"))


def test_transfers_overlap_with_iteration(emulated):
    project(Y, P, device="cuda", precision="double")
    queued = [
        k for k, entry in enumerate(emulated.log) if entry[:2] == ("queue", "iterate_resident")
    ]
    uploads = [k for k, entry in enumerate(emulated.log) if entry[:2] == ("queue", "upload")]
    iterations, downloads = runs(emulated, "iterate_resident"), runs(emulated, "download")[::5]
    assert len(iterations) == 5
    for k in range(1, 4):
        # Chunk k is in flight from `queued` to `iterations`, and both transfers fall inside that.
        assert queued[k] < downloads[k - 1] < iterations[k]
        assert queued[k] < uploads[k + 1] < iterations[k]
    assert len({emulated.log[k][2] for k in (queued[1], uploads[1], downloads[1])}) == 3


def test_the_cpu_finishes_while_the_device_iterates(emulated, impatient, monkeypatch):
    finishing, last_chunk, solve = threading.Event(), threading.Event(), Host.solve

    def wait_for_device(*arguments):
        finishing.set()
        assert last_chunk.wait(30)
        return solve(*arguments)

    def wait_for_cpu(what):
        if what == "certify" and len(runs(emulated, "certify")) == 2:
            assert finishing.wait(30)
            last_chunk.set()

    monkeypatch.setattr(Host, "solve", wait_for_device)
    emulated.before_run = wait_for_cpu
    assert_certified(P, Y, project(Y, P, device="cuda"))
    assert last_chunk.is_set()


def test_the_trace_has_every_stage(gpu, impatient, tmp_path):
    project(Y, P, device="cuda").stats.write_trace(tmp_path / "trace.json")
    names = [
        event["name"] for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    ]
    assert [names.count(name) for name in ("upload", "device", "download")] == [5, 5, 5]
    assert "certify" in names


@pytest.mark.parametrize("is_honest", [True, False])
def test_chunks_shrink_to_fit_the_memory(emulated, is_honest):
    emulated.memory, emulated.claimed_free = 30_000, None if is_honest else 2**30
    assert_certified(P, Y, project(Y, P, device="cuda"))
    assert len(runs(emulated, "certify")) > 5


def test_no_room_for_one_point(emulated):
    projector = Projector(P, "cuda")
    projector.project(Y)
    gc.collect()
    emulated.memory = emulated.used + 100
    with pytest.raises(MemoryError, match="device='cpu'"):
        projector.project(Y)


@pytest.mark.parametrize("stage", ["upload", "certify", "download", "finisher", "ctrl-c"])
def test_a_failure_in_any_stage_drains_the_rest(emulated, impatient, monkeypatch, stage):
    projector, threads = Projector(P, "cuda", workers=2), threading.active_count()
    calls = []

    def fail(what):
        calls.append(what)
        if stage == "ctrl-c" and what == "certify" and calls.count(what) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        if what == stage and calls.count(what) == 2:
            raise RuntimeError("broken")

    with monkeypatch.context() as patch:
        solve = Host.solve
        patch.setattr(Host, "solve", lambda *given: fail("finisher") or solve(*given))
        patch.setattr(emulated, "before_run", fail)
        with pytest.raises(KeyboardInterrupt if stage == "ctrl-c" else RuntimeError):
            projector.project(np.tile(Y, (20, 1)))
    assert threading.active_count() == threads
    assert emulated.is_idle()
    assert calls.count("certify") < 20
    assert_certified(P, Y, projector.project(Y))


def test_a_time_limit_keeps_the_devices_iterate(gpu):
    with pytest.warns(UnsolvedWarning):
        result = project(Y, Polyhedron(P.A, 1, 1, 0, 0.5), device="cuda", time_limit=0)
    assert (result.status == Status.TIME_LIMIT).all()
    assert_array_equal(result.x, Y.clip(0, 0.5))
