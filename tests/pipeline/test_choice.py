import json
import subprocess
import sys

import pytest
from truth import assert_certified

from bench.problems import application, points
from gpuproj import project
from gpuproj._cli import main
from gpuproj._cuda import sources
from gpuproj._pipeline import choice

P = application("birkhoff", 0.02)
Y = points(P, 8)


def test_import_and_small_work_leave_cuda_alone():
    code = (
        "import sys, gpuproj as g; g.project([2], g.Polyhedron([[1]], 0, 1)); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"cupy", "torch", "jax", "dask", "sklearn", "sksparse", "highspy"} & set(modules)


def test_auto_takes_the_gpu_for_large_work(gpu, monkeypatch):
    assert project(Y, P).stats.device == "cpu"
    monkeypatch.setattr(choice, "LEAST_GPU_WORK", 100)
    assert project(Y, P).stats.device == "cuda:0"


def test_auto_warns_once_and_uses_the_cpu_if_the_self_check_fails(emulated, monkeypatch):
    source_of = sources.source_of
    broken = "inverse_weights[j] * pull.sum", "0.5 * inverse_weights[j] * pull.sum"
    monkeypatch.setattr(sources, "source_of", lambda name: source_of(name).replace(*broken))
    monkeypatch.setattr(choice, "LEAST_GPU_WORK", 100)
    with pytest.warns(RuntimeWarning, match="failed its self-check") as caught:
        results = [project(Y, P), project(Y, P)]
    assert len(caught) == 1
    for result in results:
        assert result.stats.device == "cpu"
        assert_certified(P, Y, result)


def test_cuda_without_cupy_gives_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"\[cuda12\]"):
        project(Y, P, device="cuda")
    monkeypatch.setattr(choice, "LEAST_GPU_WORK", 100)
    assert project(Y, P).stats.device == "cpu"


def test_cuda_without_that_gpu_gives_the_remedy():
    with pytest.raises(RuntimeError, match="device='cpu'"):
        project(Y, P, device="cuda:99")


def test_doctor(gpu, capsys):
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["cpu self-check"] == report["cuda:0 self-check"] == "passed"
    assert {"cholmod", "blas", "vector width", "cupy", "cuda:0"} <= set(report)
