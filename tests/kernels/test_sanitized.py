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
        *(
            "tests/api",
            "tests/routes",
            "tests/kernels/test_factor.py",
            "tests/kernels/test_lanes.py",
        ),
        *("-k", "not (emulated or cuda or memory or libraries)"),
        GPUPROJ_TEST_NATIVE=str(next(folder.glob("_native*.so"))),
        GPUPROJ_TEST_EXAMPLES="8",
    )
