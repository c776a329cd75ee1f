"""Runs tests in a child process that has ASan's runtime loaded first."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run_sanitized(*pytest_arguments, **environment):
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    environment = os.environ | environment
    environment["LD_PRELOAD"] = f"{library('libasan.so')} {library('libstdc++.so')}"
    environment["ASAN_OPTIONS"] = "detect_leaks=0:allocator_may_return_null=1"  # CPython leaks
    command = [sys.executable, "-m", "pytest", "-qxs", "-p", "no:cacheprovider", *pytest_arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
