"""The portable lanes, built for aarch64 and run under qemu-user."""

import os
import platform
import shutil
import subprocess

import pytest
from sanitizers import ROOT

pytestmark = pytest.mark.slow


def test_the_kernels_on_aarch64():
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        pytest.skip("this needs Debian's cross compiler")
    subprocess.run([ROOT / "scripts/arm-build.sh"], check=True)
    (native,) = (ROOT / "build/arm/kernels").glob("_kernels*aarch64*.so")
    files = [
        *("tests/cpu/test_lanes.py", "tests/cpu/test_factor.py", "tests/prepare"),
        *("tests/pipeline/test_certificate.py", "tests/pipeline/test_closed_forms.py"),
        *("tests/soak/test_soak.py::test_planted_answers", "tests/derivatives"),
    ]
    options = "-q", "-p", "no:cacheprovider", "-k", "not (emulated or cuda or scikit)"
    settings = {"NATIVE": str(native), "EXAMPLES": "5"}
    done = subprocess.run(
        [ROOT / "build/arm/python", "-m", "pytest", *options, *files],
        cwd=ROOT,
        env=os.environ | {f"GPUPROJ_TEST_{name}": value for name, value in settings.items()},
        text=True,
        capture_output=True,
    )
    print(done.stdout[-4000:], done.stderr[-4000:])
    assert done.returncode == 0
