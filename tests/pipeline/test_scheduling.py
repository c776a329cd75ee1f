import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from truth import assert_certified

from bench.problems import application, points
from bench.switches import switched
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project
from gpuproj._call.stats import Stage
from gpuproj._cpu.host import HostRun
from gpuproj._pipeline import scheduler


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(scheduler, "CHUNK_VALUES", 2**12)


@pytest.mark.parametrize("name", ["flow", "birkhoff", "trajectory", "simplex"])
@pytest.mark.parametrize("spread", [1, 0.01])
def test_the_same_bits_for_any_workers(small_chunks, name, spread):
    P = application(name, 0.2)
    Y = points(P, 1, seed=1) + spread * points(P, 150)
    runs = []
    for workers in (1, 2, 5):
        projector = Projector(P, "cpu", workers=workers)
        runs.append([projector.project(Y).multipliers, projector.project(Y[::-1]).x])
    for run in runs[1:]:
        assert_array_equal(np.hstack(run), np.hstack(runs[0]))


def test_threads_share_a_projector(device):
    P = application("flow", 0.02)
    projector = Projector(P, device)
    batches = [points(P, 1 + 9 * (seed % 2), seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        for Y, result in zip(batches, pool.map(projector.project, batches), strict=True):
            assert_certified(P, Y, result)


def test_the_factor_is_kept_from_call_to_call():
    P = application("flow", 0.5)
    projector, y = Projector(P, "cpu"), points(P, 1)
    assert projector.project(y + 1e-3 * points(P, 2)).stats.factorizations.sum() > 0
    later = projector.project(y + 1e-3 * points(P, 2, seed=1))
    assert later.solved.all()
    assert later.stats.factorizations.sum() == 0


def test_working_memory_does_not_grow_with_the_batch():
    P = application("birkhoff", 0.25)
    extra = []
    for count in (2000, 8000):
        Y = points(P, count).astype(np.float32)
        tracemalloc.start()
        result = project(Y, P, device="cpu", workers=1)
        output = result.x.nbytes + 2 * result.multipliers.nbytes
        extra.append(tracemalloc.get_traced_memory()[1] - output)
        tracemalloc.stop()
    assert extra[1] < extra[0] + 1e6


def test_an_error_in_a_worker_reaches_the_caller(small_chunks, monkeypatch):
    solve = HostRun.solve

    def fail_late(self, chunk, *rest):
        if chunk.where.start > 100:
            raise MemoryError("late")
        return solve(self, chunk, *rest)

    monkeypatch.setattr(HostRun, "solve", fail_late)
    P, threads = application("birkhoff", 0.1), threading.active_count()
    with pytest.raises(MemoryError, match="late"):
        project(points(P, 1000), P, device="cpu", workers=3)
    assert threading.active_count() == threads


@pytest.fixture(scope="module")
def hard():
    """Badly scaled and with a full factor: one point takes many seconds."""
    P = application("scattered", 4)
    scales = 10 ** np.random.default_rng(0).uniform(-4, 4, P.shape[1])
    return Polyhedron(P.A @ sp.diags_array(scales), P.row_lower, P.row_upper, 0, 1 / scales)


def test_time_limit_stops_inside_one_point(hard):
    with pytest.warns(UnsolvedWarning, match="TIME_LIMIT"):
        result = project(points(hard, 1), hard, time_limit=0.2, device="cpu")
    assert result.status[0] == Status.TIME_LIMIT
    assert ((hard.lower <= result.x) & (result.x <= hard.upper)).all()


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_inside_one_point(hard, workers):
    """The signals come as the kernel uses CPU time, whatever the machine's load."""

    def interrupt(_, frame):
        # Signals that wait are merged, so only a kernel that polls lets five through in one frame.
        frames.append((frame.f_code, frame.f_lasti))
        if len(frames) >= 5 and len(set(frames[-5:])) == 1:
            raise KeyboardInterrupt

    frames, previous = [], signal.signal(signal.SIGVTALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.5, 0.05)
        with switched(forced_method=int(Stage.FINISHER)), pytest.raises(KeyboardInterrupt):
            project(points(hard, 50), hard, workers=workers, device="cpu")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
