"""Which device a call runs on."""

import functools
import warnings
from typing import Any

from gpuproj._cuda import runtime
from gpuproj._pipeline import self_check

# Points times the size of the polyhedron. Below this, the CPU is done in about a tenth of a
# second, which is less than CUDA takes to start.
LEAST_GPU_WORK = 1e7


def choose_gpu(device: str, holder: int | None, work: float) -> tuple[Any, int] | None:
    """CuPy and a GPU's number, or None for the CPU. `holder` is the GPU that has the batch."""
    if device == "cpu" or (device == "auto" and holder is None and work < LEAST_GPU_WORK):
        return None
    number = int(device[5:]) if ":" in device else holder
    if holder not in (None, number):
        raise ValueError(f"Y is on cuda:{holder}, but device is {device!r}")
    try:
        cupy = runtime.load_cupy(number or 0)
    except RuntimeError:
        if device == "auto":
            return None
        raise
    number = cupy.cuda.runtime.getDevice() if number is None else number
    return (cupy, number) if device != "auto" or _is_trusted(cupy, number) else None


@functools.cache
def _is_trusted(cupy: Any, device: int) -> bool:
    if fault := self_check.fault_of(cupy, device):
        message = f"cuda:{device} failed its self-check, so gpuproj uses the CPU: {fault}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    return fault is None
