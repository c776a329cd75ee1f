"""The machine fails: disks, signals, memory and threads."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (it has a BLAS of its own)
import threadpoolctl
from cli.harness import MODEL

from bench.problems import application, points
from gpuproj import Polyhedron, project
from gpuproj._base import memory
from gpuproj._base.blas import with_blas_limit
from gpuproj._cpu.host import HostRun

COMMAND = [sys.executable, "-m", "gpuproj"]


# The command, with a mishap once its output is open.
WITH_A_MISHAP = """
import os, resource, signal, sys
from gpuproj._cli import main
from gpuproj._pipeline import Core

def project(*arguments, project=Core.project, mishap=int(sys.argv.pop()), **options):
    if mishap:
        os.kill(os.getpid(), mishap)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    return project(*arguments, **options)

Core.project = project
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # `nohup` hands down an ignored one
sys.exit(main())
"""
FULL_DISK = 0


@pytest.mark.parametrize("mishap", [FULL_DISK, signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_mishap_leaves_the_earlier_output(run, mishap):
    flow = application("flow")
    flow.save("p.npz")
    np.save("y.npy", points(flow, 20).astype(np.float16))
    Path("x.npy").write_text("earlier")
    before = set(Path().iterdir())
    command = [sys.executable, "-c", WITH_A_MISHAP, "project", "p.npz", "y.npy", "-o", "x.npy"]
    child = subprocess.run([*command, str(int(mishap))], capture_output=True, text=True)
    assert "nothing was written" in child.stderr
    assert child.returncode == (130 if mishap else 3)
    assert Path("x.npy").read_text() == "earlier"
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("arguments", [["info", MODEL], ["info", "missing", "--json"]])
def test_a_full_standard_output(arguments):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [*COMMAND, *arguments], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 3
    assert done.stderr.endswith("cannot write to standard output: No space left on device\n")


@pytest.mark.parametrize(
    ("flag", "megabytes", "code"), [("-v", 240, 3), ("-v", 400, 0), ("-d", 100, 3), ("-d", 300, 0)]
)
def test_a_tight_limit_on_memory_never_hangs(run, flag, megabytes, code):
    dense = application("scattered", 0.5)
    dense.save("p.npz")
    np.save("y.npy", points(dense, 2))
    limited = ["bash", "-c", f'ulimit {flag} {1000 * megabytes}; exec "$@"', "-", *COMMAND]
    done = subprocess.run(
        [*limited, "project", "p.npz", "y.npy", "-o", "x.npy"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stderr
    assert ("out of memory" in done.stderr) == (code == 3)


def test_limits_of_size_follow_the_memory(run, monkeypatch):
    monkeypatch.setattr(memory, "_machine_limit", lambda: 1000)
    with pytest.raises(ValueError, match="this process may use"):
        project(np.zeros((10**6, 3)), Polyhedron(None))
    code, _, err = run("info", MODEL)
    assert code == 3
    assert "out of memory" in err


def test_the_limits_of_control_groups(tmp_path):
    for name, text in {
        "a/memory.max": "5000\n",
        "a/b/memory.max": "max\n",
        "memory/memory.limit_in_bytes": "7000\n",
        "cgroup": "0::/a/b\n4:memory:/hidden\n3:cpu:/a\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path / "cgroup", tmp_path)) == [5000, 7000]


def threads():
    found = threadpoolctl.threadpool_info()
    return [each["num_threads"] for each in found if each["user_api"] == "blas"]


def test_blas_is_restored_by_another_thread_than_held_it():
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before, has_begun, may_end = threads(), threading.Event(), threading.Event()
        first = other.submit(with_blas_limit, 1, lambda: has_begun.set() or may_end.wait(60))
        assert has_begun.wait(60)
        assert set(threads()) == {1}
        assert set(with_blas_limit(1, lambda: may_end.set() or (first.result() and threads()))) == {
            1
        }
        assert threads() == before


def test_workers_bound_every_blas(monkeypatch):
    seen, solve = [], HostRun.solve
    monkeypatch.setattr(HostRun, "solve", lambda *given: seen.extend(threads()) or solve(*given))
    large = application("scattered", 0.5)  # its factor has dense blocks
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        project(points(large, 1), large, workers=1)
        assert threads() == before
    assert 2 in before
    assert seen == [1] * len(before)
