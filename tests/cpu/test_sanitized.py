import subprocess

from sanitizers import ROOT, run_sanitized


def test_the_cpu_kernels_under_asan_and_ubsan():
    folder = ROOT / "build" / "sanitized"
    subprocess.run(["make", "sanitized"], cwd=ROOT, check=True)
    run_sanitized(
        *("tests/call", "tests/pipeline", "tests/prepare", "tests/cpu", "tests/files/test_csv.py"),
        "tests/files/test_grammars.py",
        *("--ignore", __file__, "--ignore", "tests/pipeline/test_choice.py"),
        *("-k", "not (emulated or cuda or memory or libraries or labels)"),
        GPUPROJ_TEST_NATIVE=str(next(folder.glob("_kernels*.so"))),
        GPUPROJ_TEST_EXAMPLES="8",
    )
