import os
import subprocess
import sys

import pytest
from sanitizers import ROOT


@pytest.mark.parametrize("module", ["on_stand_in", "layer_on_stand_in"])
def test_through_real_cupy(module):
    environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
    command = [sys.executable, "-m", f"cuda_tests.{module}"]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr[-6000:]
    checks = (ROOT / "tests" / "cuda_tests" / f"{module}.py").read_text().count("\ndef check_")
    assert done.stdout.count(" passed\n") == checks > 0
