"""Report versions, libraries and GPUs, and run the self-checks."""

import argparse
import platform
from importlib import metadata
from typing import Any

import numpy as np

import gpuproj
from gpuproj import _native
from gpuproj._base.arrays import real_array
from gpuproj._base.memory import memory_limit
from gpuproj._call.settings import available_cores
from gpuproj._cli.report import FAILED, SUCCESS, Report
from gpuproj._cpu.lanes import wide_kernels
from gpuproj._cuda import runtime
from gpuproj._cuda.gpu import Gpu, gpu_numbered
from gpuproj._pipeline import Core, self_check

PACKAGES = ("numpy", "scipy", "scikit-sparse", "pyarrow", "openpyxl", "highspy")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing, since this command takes no arguments."""


def run(arguments: argparse.Namespace) -> Report:
    fields: dict[str, Any] = {"gpuproj": gpuproj.__version__, "python": platform.python_version()}
    fields |= {name: _version_of(name) for name in PACKAGES}
    fields |= {
        "cholmod": _native.cholmod_version(),
        "blas": _native.blas_description(),
        "vector width": f"{wide_kernels().name}, {wide_kernels().lanes} points a tile",
        "cores": available_cores(),
        "memory": f"{memory_limit() / 1e9:.3g} GB",
    }
    faults = {"cpu": _cpu_fault()}
    try:
        cupy = runtime.load_cupy()
    except RuntimeError as error:
        fields["gpus"] = f"none: {error}"
    else:
        fields["cupy"] = cupy.__version__
        for device in range(cupy.cuda.runtime.getDeviceCount()):
            found = cupy.cuda.runtime.getDeviceProperties(device)
            memory = f"{found['totalGlobalMem'] / 2**30:.0f} GiB"
            architecture = f"sm_{found['major']}{found['minor']}"
            fields[f"cuda:{device}"] = f"{found['name'].decode()}, {architecture}, {memory}"
            faults[f"cuda:{device}"] = _gpu_fault(gpu_numbered(cupy, device))
    for name, fault in faults.items():
        fields[f"{name} self-check"] = f"FAILED: {fault}" if fault else "passed"
    text = "\n".join(f"{key:18} {value}" for key, value in fields.items())
    return Report(text, fields, FAILED if any(faults.values()) else SUCCESS)


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed, and optional"


def _doubly_stochastic(side: int) -> gpuproj.Polyhedron:
    sums = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    return gpuproj.Polyhedron(sums, 1, 1, 0)


def _cpu_fault() -> str | None:
    """Test the CPU on a constant matrix, which projects onto the uniform doubly stochastic one."""
    result = Core(_doubly_stochastic(20), "cpu").project(np.arange(9.0)[:, None] * np.ones(400))
    is_right = result.solved.all() and np.allclose(result.x, 1 / 20, atol=1e-7)
    return None if is_right else "a known projection came out wrong"


def _gpu_fault(gpu: Gpu) -> str | None:
    """Test a GPU's kernels, and then a loop and a gradient on arrays that stay on it."""
    P, (Y, cotangent) = _doubly_stochastic(5), np.random.default_rng(0).normal(size=(2, 3, 25))

    def loop_and_gradient(xp: Any, device: str) -> dict[str, Any]:
        y, projector = xp.asarray(Y), gpuproj.Projector(P, device)
        found = gpuproj.minimize(
            lambda x: (((x - y) ** 2).sum(axis=1), 2 * (x - y)), 0 * y, P, maxiter=20, device=device
        )
        gradient = projector.vjp(projector.project(y), xp.asarray(cotangent)).y
        return {"loop": real_array("x", found.x), "gradient": real_array("y", gradient)}

    expected = loop_and_gradient(np, "cpu")
    try:
        if fault := self_check.fault_of(gpu):
            return fault
        with gpu.current():
            found = loop_and_gradient(gpu.cupy, f"cuda:{gpu.number}")
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    wrong = [name for name in found if not np.allclose(found[name], expected[name], atol=1e-5)]
    return f"its {wrong[0]} differs from the CPU's" if wrong else None
