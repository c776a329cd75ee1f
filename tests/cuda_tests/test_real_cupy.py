import os
import subprocess
import sys

from sanitizers import ROOT


def test_every_entry_point_through_real_cupy():
    environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
    command = [sys.executable, "-m", "cuda_tests.on_stand_in"]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr[-6000:]
    assert "check_doctor passed" in done.stdout
