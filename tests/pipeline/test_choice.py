import functools
import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import assert_certified

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, project
from gpuproj._cli import main
from gpuproj._cpu.host import Host
from gpuproj._cuda import sources
from gpuproj._cuda.gpu import Gpu
from gpuproj._pipeline import choice

P = application("birkhoff", 0.02)
Y = points(P, 8)


def test_import_and_small_work_leave_cuda_alone():
    code = (
        "import sys, gpuproj as g; g.project([2], g.Polyhedron([[1]], 0, 1)); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"cupy", "torch", "jax", "dask", "sklearn", "sksparse", "highspy"} & set(modules)


@pytest.fixture
def free_gpu(monkeypatch):
    """As if a call on it cost nothing, and CUDA had not started."""
    for name, value in ("STARTUP_SECONDS", 0), ("CALL_SECONDS", 0), ("BYTES_A_SECOND", np.inf):
        monkeypatch.setattr(choice, name, value)
    monkeypatch.setattr(choice, "FILLING_BLOCKS", 1)
    monkeypatch.setattr(choice._Startup, "gpu", None)
    monkeypatch.setattr(choice._Startup, "lost_seconds", 0.0)


@pytest.fixture(autouse=True)
def no_warning_yet():
    choice._warn_once.cache_clear()


@pytest.fixture
def trusting(monkeypatch):
    monkeypatch.setattr(choice, "_is_trusted", lambda *_: True)


def test_auto_starts_cuda_once_it_has_lost_that_much(gpu, free_gpu, trusting, monkeypatch):
    monkeypatch.setattr(choice, "STARTUP_SECONDS", 5.0)
    monkeypatch.setattr(choice.Choice, "cpu_allowance", lambda *_: choice.Allowance(0, 0))
    monkeypatch.setattr(Host, "expected_work", lambda *_: 2 * choice.CPU_WORK_A_SECOND / len(Y))
    devices = [project(Y, P, workers=1).stats.device for _ in range(4)]
    assert devices == ["cpu", "cpu", "cuda:0", "cuda:0"]


def test_auto_prices_each_kind_of_kernel(gpu, free_gpu, trusting, monkeypatch):
    def device(P, count, workers):
        return project(points(P, count), P, workers=workers).stats.device

    monkeypatch.setattr(choice.Choice, "cpu_allowance", lambda *_: choice.Allowance(0, 0))
    simplex, sparse = application("simplex", 0.1), application("isotonic", 0.2)
    assert [device(each, 8, 4) for each in (simplex, P, sparse)] == ["cuda:0", "cuda:0", "cpu"]
    monkeypatch.setattr(choice, "FILLING_BLOCKS", 128)
    assert device(simplex, 2, 1) == "cpu"


def test_auto_weighs_the_cpus_route(gpu, trusting, monkeypatch):
    monkeypatch.setattr(choice, "STARTUP_SECONDS", 0)
    box, flow = Polyhedron(None, lower=0), application("flow", 0.2)
    assert (
        project(np.zeros((2000, 1000)), box, workers=1).stats.device == "cpu"
    )  # the bus is slower
    assert project(points(flow, 1), flow, workers=1).stats.device == "cpu"
    assert project(np.zeros((128, flow.shape[1])), flow, workers=1).stats.device == "cuda:0"


def test_auto_avoids_a_gpu_that_hands_points_back(gpu, trusting, without_factors, monkeypatch):
    import cupy

    monkeypatch.setattr(choice, "FORGETTING", 0.85)
    stiff = Polyhedron(np.diff(np.eye(40), 3, axis=0), 0)
    projector, batch = Projector(stiff), cupy.asarray(points(stiff, 2))
    results = [projector.project(batch) for _ in range(4)]
    assert [result.stats.device for result in results] == ["cuda:0", "cpu", "cpu", "cuda:0"]
    assert_allclose(*(projector.vjp(result, batch).y.get() for result in results[:2]), atol=1e-6)


def test_auto_warns_once_and_uses_the_cpu_if_the_self_check_fails(gpu, free_gpu, monkeypatch):
    source_of = sources.source_of
    broken = "not_a_number() : x[j]", "not_a_number() : 0.5 * x[j]"
    monkeypatch.setattr(sources, "source_of", lambda name: source_of(name).replace(*broken))
    monkeypatch.setattr(choice, "gpu_numbered", functools.cache(Gpu))
    with pytest.warns(RuntimeWarning, match="failed its self-check") as caught:
        results = [project(Y, P, workers=1), project(Y, P, workers=1)]
    assert len(caught) == 1
    for result in results:
        assert result.stats.device == "cpu"
        assert_certified(P, Y, result)


def test_the_self_check_tries_only_the_kernels_in_use(emulated, launches):
    import cupy

    projector = Projector(application("simplex", 0.1))
    result = projector.project(batch := cupy.zeros((2, 100)))
    assert set(launches) == {"solve_long_rows", "block_a_row"}
    launches.clear()
    projector.vjp(result, batch)
    assert launches.count("solve_disjoint_faces") == 2
    assert result.stats.device == "cuda:0"


def test_a_faulty_backward_kernel_fails_the_self_check(emulated, monkeypatch):
    import cupy

    source_of = sources.source_of
    broken = "(systems.move, place, move)", "(systems.move, place, 0.5 * move)"
    monkeypatch.setattr(sources, "source_of", lambda name: source_of(name).replace(*broken))
    result = (projector := Projector(P)).project(cupy.asarray(Y))
    with pytest.warns(RuntimeWarning, match="failed its self-check"):
        found = projector.vjp(result, Y).y.get()
    assert_allclose(found, projector.vjp(project(Y, P, device="cpu"), Y).y, atol=1e-6)


def test_a_lack_of_memory_does_not_fail_the_self_check(emulated):
    import cupy

    projector, batch = Projector(application("simplex", 0.1)), cupy.zeros((1, 100))
    emulated.memory, ample = emulated.used + 1000, emulated.memory
    assert projector.project(batch).stats.device == "cpu"
    emulated.memory = ample
    assert projector.project(batch).stats.device == "cuda:0"


def test_cuda_without_cupy_gives_the_remedy(free_gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"\[cuda12\]"):
        project(Y, P, device="cuda")
    assert project(Y, P).stats.device == "cpu"


def test_cuda_without_that_gpu_gives_the_remedy():
    with pytest.raises(RuntimeError, match="device='cpu'"):
        project(Y, P, device="cuda:99")


def test_doctor(gpu, capsys):
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["cpu self-check"] == report["cuda:0 self-check"] == "passed"
    assert {"cholmod", "blas", "vector width", "cupy", "cuda:0"} <= set(report)
