"""Finding CuPy and a GPU, and the arrays that are already on one."""

import contextlib
import importlib
import importlib.util
import multiprocessing
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuproj._base.arrays import densified, library_of, real_array, require_real
from gpuproj._base.types import AnyArray
from gpuproj._cuda.callers import Caller, caller_for, external_stream, layout_of, view_of_tensor
from gpuproj._cuda.gpu import AFTER_A_FORK, Gpu, OnStream, gpu_numbered
from gpuproj._cuda.layouts import Layout

_DLPACK_CUDA = (2, 13)  # device and managed memory


def has_cupy() -> bool:
    return "cupy" in sys.modules or importlib.util.find_spec("cupy") is not None


def load_cupy(device: int = 0) -> Any:
    """Import CuPy, if it can use that GPU. Otherwise raise a RuntimeError with the remedy."""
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
        if multiprocessing.parent_process() and "InitializationError" in str(error):
            raise RuntimeError(AFTER_A_FORK) from None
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


def library_on(gpu: Gpu | None, like: AnyArray = None) -> contextlib.AbstractContextManager[Any]:
    """Enter a context that gives NumPy, or CuPy on that GPU and the stream of an array `like`."""
    return _cupy_on(gpu, like) if gpu else contextlib.nullcontext(np)


@contextlib.contextmanager
def _cupy_on(gpu: Gpu, like: AnyArray) -> Iterator[Any]:
    with caller_for(gpu, like):
        yield gpu.cupy


@contextlib.contextmanager
def on_stream(number: int, handle: int) -> Iterator[Any]:
    """Enter a context that gives CuPy, on that GPU and on another library's stream."""
    gpu = gpu_numbered(load_cupy(number), number)
    with gpu.current(), OnStream(gpu, external_stream(gpu, handle)):
        yield gpu.cupy


def adopted(array: Any, like: AnyArray) -> AnyArray:
    """Convert a CuPy array to the library of another array on its GPU."""
    with caller_for(gpu_numbered(load_cupy(), array.device.id), like) as caller:
        return caller.adopt("result", array)


def gpu_holding(array: object) -> int | None:
    """Return the GPU that an array is on, or None for the host."""
    if library_of(array) == "torch":
        return array.get_device() if array.is_cuda else None  # type: ignore[attr-defined]
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    try:
        kind, device = array.__dlpack_device__()
    except (BufferError, ValueError):
        return None
    return int(device) if kind in _DLPACK_CUDA else None


def as_array_of(xp: Any, name: str, array: AnyArray) -> Any:
    """Convert an argument to a real array of NumPy, or of CuPy on the current device."""
    holder = gpu_holding(array := densified(array))
    if xp is np and (holder is None or library_of(array) != "numpy"):
        return real_array(name, array)
    if holder is None:
        return _sent(xp, name, real_array(name, array))
    if xp is not np and holder != xp.cuda.runtime.getDevice():
        raise ValueError(f"{name} is on cuda:{holder}, but Y is on another GPU")
    gpu = gpu_numbered(load_cupy(holder), holder)
    with gpu.current():
        array = _viewed(gpu, array)
        require_real(name, array.dtype)
        return array.get() if xp is np else array


def described(
    caller: Caller, given: Mapping[str, AnyArray]
) -> tuple[dict[str, int], dict[str, Layout], list[Any]]:
    """Return the arguments' addresses and layouts on the GPU, and any copies that they needed."""
    addresses, layouts, copies = {}, {}, []
    for name, array in given.items():
        found, dtypes = caller.describe(array), "b" if name == "sides" else "df"
        if not (found and found[1].dtype in dtypes):
            array = as_array_of(caller.gpu.cupy, name, array)
            copies.append(array if array.dtype.char in dtypes else array.astype(dtypes[0]))
            found = layout_of(copies[-1])
        addresses[name], layouts[name] = found
    return addresses, layouts, copies


def _sent(cupy: Any, name: str, array: Any) -> Any:
    gpu = gpu_numbered(cupy, cupy.cuda.runtime.getDevice())
    if array.size <= 1:
        return gpu.constant(array.astype(array.dtype if array.dtype.kind == "f" else float))
    gpu.require_no_capture(f"{name} from the host")
    return cupy.asarray(array)


def _viewed(gpu: Gpu, array: AnyArray) -> Any:
    library = library_of(array)
    if library == "torch":
        array = array.detach().resolve_neg()
        array = array.float() if array.is_floating_point() and array.element_size() < 4 else array
        if sys.modules["torch"].cuda.current_stream(array.device).cuda_stream == gpu.stream().ptr:
            return view_of_tensor(gpu.cupy, array, gpu.number)
    elif library != "numpy" and array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    # DLPack orders CuPy's current stream after the one that produced the array.
    return array if library == "cupy" else gpu.hold(gpu.cupy.from_dlpack(array))
