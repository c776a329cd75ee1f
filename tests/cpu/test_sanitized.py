import subprocess
import sys

import nanobind
from sanitizers import ROOT, run_sanitized


def test_the_cpu_kernels_under_asan_and_ubsan():
    folder = ROOT / "build" / "sanitized"
    options = f"-DPython_EXECUTABLE={sys.executable}", f"-Dnanobind_DIR={nanobind.cmake_dir()}"
    configure = ["cmake", "-S", ROOT, "-B", folder, "-GNinja", "-DGPUPROJ_SANITIZE=ON", *options]
    for command in (configure, ["cmake", "--build", folder]):
        subprocess.run(command, check=True)
    run_sanitized(
        *("tests/call", "tests/pipeline", "tests/prepare", "tests/cpu", "tests/files/test_csv.py"),
        *("--ignore", __file__, "--ignore", "tests/pipeline/test_choice.py"),
        *("-k", "not (emulated or cuda or memory or libraries or labels)"),
        GPUPROJ_TEST_NATIVE=str(next(folder.glob("_kernels*.so"))),
        GPUPROJ_TEST_EXAMPLES="8",
    )
