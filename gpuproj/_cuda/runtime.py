"""Finding CuPy and a GPU, and the arrays that are already on one."""

import contextlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuproj._base.arrays import densified, library_of, real_array, require_real
from gpuproj._base.types import AnyArray
from gpuproj._cuda.gpu import Gpu

_DLPACK_CUDA = (2, 13)  # device and managed memory


def has_cupy() -> bool:
    return "cupy" in sys.modules or importlib.util.find_spec("cupy") is not None


def load_cupy(device: int = 0) -> Any:
    """CuPy, if it can use that GPU. Otherwise a RuntimeError gives the remedy."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise RuntimeError(
            "a GPU needs CuPy: install gpuproj with the extra [cuda12] or [cuda13], whichever "
            f"matches your driver, or use device='cpu' ({error})"
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        raise RuntimeError(
            f"CUDA finds no usable GPU ({error}). Check the NVIDIA driver with nvidia-smi and "
            "`gpuproj doctor`, or use device='cpu'"
        ) from None
    if device >= count:
        raise RuntimeError(
            f"there is no cuda:{device}, since CUDA sees {count} GPUs. Check "
            "CUDA_VISIBLE_DEVICES, or use device='cpu'"
        )
    return cupy


def library_on(gpu: Gpu | None) -> contextlib.AbstractContextManager[Any]:
    """A context that gives NumPy, or CuPy with that GPU as the current one."""
    return _cupy_on(gpu) if gpu else contextlib.nullcontext(np)


@contextlib.contextmanager
def _cupy_on(gpu: Gpu) -> Iterator[Any]:
    with gpu.current():
        yield gpu.cupy


def gpu_holding(array: object) -> int | None:
    """The GPU that an array is on, or None for the host."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    try:
        kind, device = array.__dlpack_device__()
    except (BufferError, ValueError):
        return None
    return int(device) if kind in _DLPACK_CUDA else None


def as_array_of(xp: Any, name: str, array: AnyArray) -> Any:
    """An argument as a real array of NumPy, or of CuPy on the current device."""
    holder = gpu_holding(array := densified(array))
    if holder is None or (xp is np and library_of(array) != "numpy"):
        return xp.asarray(real_array(name, array))
    if library_of(array) == "torch":
        array = array.detach()
        array = array.float() if array.is_floating_point() and array.element_size() < 4 else array
    elif library_of(array) != "numpy" and array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    cupy = load_cupy(holder)
    # DLPack orders CuPy's current stream after the one that produced the array.
    array = array if isinstance(array, cupy.ndarray) else cupy.from_dlpack(array)
    require_real(name, array.dtype)
    if xp is not np and holder != cupy.cuda.runtime.getDevice():
        raise ValueError(f"{name} is on cuda:{holder}, but Y is on another GPU")
    return array.get() if xp is np else array
