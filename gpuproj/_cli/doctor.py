"""Report versions, libraries and GPUs, and run the self-checks."""

import argparse
import platform
from importlib import metadata
from typing import Any

import numpy as np

import gpuproj
from gpuproj import _native
from gpuproj._call.settings import available_cores
from gpuproj._cli.report import FAILED, SUCCESS, Report
from gpuproj._cpu.lanes import wide_kernels
from gpuproj._cuda import runtime
from gpuproj._pipeline import Core, self_check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> Report:
    fields: dict[str, Any] = {"gpuproj": gpuproj.__version__, "python": platform.python_version()}
    fields |= {name: metadata.version(name) for name in ("numpy", "scipy", "highspy")}
    fields |= {
        "cholmod": _native.cholmod_version(),
        "blas": _native.blas_description(),
        "vector width": f"{wide_kernels().name}, {wide_kernels().lanes} points a tile",
        "cores": available_cores(),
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
            faults[f"cuda:{device}"] = self_check.fault_of(cupy, device)
    for name, fault in faults.items():
        fields[f"{name} self-check"] = f"FAILED: {fault}" if fault else "passed"
    text = "\n".join(f"{key:18} {value}" for key, value in fields.items())
    return Report(text, fields, FAILED if any(faults.values()) else SUCCESS)


def _cpu_fault() -> str | None:
    """Any constant matrix projects onto the uniform doubly stochastic one."""
    k = 20
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    core = Core(gpuproj.Polyhedron(sums, 1, 1, 0), "cpu")
    result = core.project(np.arange(9.0)[:, None] * np.ones(k * k))
    is_right = result.solved.all() and np.allclose(result.x, 1 / k, atol=1e-7)
    return None if is_right else "a known projection came out wrong"
