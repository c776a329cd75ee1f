"""The package, built from the checkout's files and run from elsewhere."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest
from truth import kkt_error

from gpuproj import Polyhedron

ROOT = Path(__file__).parent.parent
SMOKE_TEST = """
import gpuproj, pathlib, sys
from gpuproj._cuda import sources
assert all(pathlib.Path(p).is_relative_to(sys.prefix) for p in (gpuproj.__file__, sources.FOLDER))
assert all("__global__" in sources.source_of(name) for name, _ in sources.VARIANTS)
print(*{line.split()[-1] for line in open("/proc/self/maps") if "libcholmod" in line})
"""


def run(*command, cwd=None):
    done = subprocess.run([*map(str, command)], cwd=cwd, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def install_and_run(requirement, folder):
    """In a new environment. It borrows NumPy and the like, but not the editable install's hooks."""
    environment = folder / "environment"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    site = next(environment.glob("lib/*/site-packages"))
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        environment / "bin/python",
        "install",
        "--no-deps",
        requirement,
    )
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    model, Y = ROOT / "tests/data/small.mps", np.random.default_rng(0).normal(size=(50, 3))
    np.save(folder / "y.npy", Y)
    run(
        environment / "bin/gpuproj",
        "project",
        model,
        "y.npy",
        "-o",
        "x.npy",
        "--multipliers",
        "m.npy",
        cwd=folder,
    )
    answers = np.load(folder / "x.npy"), np.load(folder / "m.npy")
    assert kkt_error(Polyhedron.from_mps(model), Y, *answers).max() <= 1e-9
    assert "passed" in run(environment / "bin/gpuproj", "doctor", cwd=folder)
    return run(environment / "bin/python", "-c", SMOKE_TEST, cwd=folder)


@pytest.mark.slow
def test_the_repaired_wheel(tmp_path):
    run("make", "dist", f"DIST={tmp_path}", cwd=ROOT)
    assert len(list(tmp_path.glob("*.tar.gz"))) == 1
    (wheel,) = tmp_path.glob("*manylinux*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"gpuproj/py.typed", "gpuproj/kernels/cuda/resident.cu"} <= set(archive.namelist())
    assert "gpuproj.libs/libcholmod" in install_and_run(wheel, tmp_path)


@pytest.mark.slow
def test_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    clone = tmp_path / "clone"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (clone / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, clone / name)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy the checkout"]):
        run("git", *command, cwd=clone)
    assert "libcholmod" in install_and_run(f"git+{clone.as_uri()}", tmp_path)


def test_missing_system_packages_are_named(tmp_path):
    hide = "-DCMAKE_FIND_ROOT_PATH=/nowhere", "-DCMAKE_FIND_ROOT_PATH_MODE_INCLUDE=ONLY"
    done = subprocess.run(
        ["cmake", "-S", ROOT, "-B", tmp_path, *hide], text=True, capture_output=True, env=os.environ
    )
    assert done.returncode != 0
    assert "libsuitesparse-dev" in done.stderr
