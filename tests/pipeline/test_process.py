"""Calls beside what else a process does: exits, forks and Ctrl-C."""

import os
import subprocess
import sys

import numpy as np
import pytest

from gpuproj import Status
from gpuproj._call.stats import Stage

BUSY = """
import os, signal, threading, time
import numpy as np
import gpuproj

rng = np.random.default_rng(0)
P, Y = gpuproj.Polyhedron(rng.normal(size=(30, 60)), -1, 1), rng.normal(size=(4, 60))
projector, has_begun = gpuproj.Projector(P, workers=1), threading.Event()

def call():
    projector.vjp(projector.project(Y), Y)
    return gpuproj.project(Y, P, workers=1)

def keep_calling():
    while call():
        has_begun.set()
"""
WITH_A_DAEMON = """
for _ in range(3):
    threading.Thread(target=keep_calling, daemon=True).start()
has_begun.wait()
"""
FORKS = """
from gpuproj._base import locks

for turn in range(20):
    # As a thread would that is just setting something up.
    held = [lock for each in list(locks._live) if (lock := each()) and lock.acquire(False)]
    if not (child := os.fork()):
        signal.alarm(20)
        os._exit(not call().solved.all())
    for lock in held:
        lock.release()
    assert os.waitpid(child, 0)[1] == 0
"""
INTERRUPTS = """
import scipy.linalg, threadpoolctl

def threads():
    return [each["num_threads"] for each in threadpoolctl.threadpool_info()]

threadpoolctl.threadpool_limits(2)
before, _, P = threads(), call(), gpuproj.Polyhedron(np.ones((1, 60)), 1, 1, 0)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in rng.uniform(1e-4, 2e-3, 400):
    try:
        end = time.perf_counter() + 10
        signal.setitimer(signal.ITIMER_REAL, delay)
        while time.perf_counter() < end:
            gpuproj.project(Y, P, workers=1).solved
        raise SystemExit("a Ctrl-C was lost")
    except KeyboardInterrupt:
        assert threads() == before
"""


@pytest.mark.parametrize(
    "program", [WITH_A_DAEMON, WITH_A_DAEMON + FORKS, INTERRUPTS], ids=["exit", "fork", "ctrl-c"]
)
def test_the_process_goes_on_and_ends_cleanly(program):
    if FORKS in program and "libasan" in os.environ.get("LD_PRELOAD", ""):
        pytest.skip("a child can inherit the lock of ASan's own allocator")
    done = subprocess.run([sys.executable, "-c", BUSY + program], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("member", [Status.SOLVED, Stage.BOX])
def test_numpy_runs_no_python_for_an_enumeration(member):
    """It would discard a KeyboardInterrupt from there."""
    entered, array = [], np.zeros(3, np.int8)
    sys.setprofile(lambda frame, event, _: event == "call" and entered.append(frame.f_code))
    try:
        array[:] = member
        found = np.array([member]) == member
    finally:
        sys.setprofile(None)
    assert found.all()
    assert not entered
