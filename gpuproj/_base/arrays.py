"""The caller's arrays: real numbers in, and results out in the same library."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gpuproj._base.types import AnyArray, Floats

_KERNEL_DTYPES = np.dtype(np.float64), np.dtype(np.float32)
_DENSIFIERS = "to_dense", "toarray", "todense"


def library_of(array: object) -> str:
    """Name an array's library: 'torch', 'cupy' or 'jax', subclasses too, or else 'numpy'."""
    if not isinstance(array, np.ndarray):
        for library, name in (("torch", "Tensor"), ("cupy", "ndarray"), ("jax", "Array")):
            if isinstance(array, getattr(sys.modules.get(library), name, ())):
                return library
    return "numpy"


def is_sparse(value: object) -> bool:
    """Tell whether a value is a sparse matrix of SciPy, CuPy, PyTorch or JAX."""
    if library_of(value) == "torch":
        return bool(value.layout != sys.modules["torch"].strided)  # type: ignore[attr-defined]
    module = type(value).__module__
    return sp.issparse(value) or module.startswith(
        ("jax.experimental.sparse", "cupyx.scipy.sparse")
    )


def densified(value: AnyArray) -> AnyArray:
    """Make a sparse matrix dense, in its own library and still in its autograd graph."""
    if type(value) is np.ndarray or not is_sparse(value):
        return value
    return getattr(value, next(filter(dir(value).__contains__, _DENSIFIERS)))()


def to_scipy(name: str, matrix: AnyArray) -> Any:
    """Convert a sparse matrix of any library to SciPy's."""
    if sp.issparse(matrix):
        return matrix
    if type(matrix).__module__.startswith("cupyx."):
        return matrix.get()
    if library_of(matrix) == "torch":
        matrix = matrix.detach().cpu().to_sparse().coalesce()
        places, values = matrix.indices().numpy(), matrix.values()
    else:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if not hasattr(matrix, "n_batch") or matrix.n_batch:
            return real_array(name, matrix)
        places, values = np.asarray(matrix.indices).T, matrix.data
    if len(matrix.shape) != 2 or len(places) != 2:
        return real_array(name, matrix)
    is_used = (matrix.shape > places.T).all(axis=1)  # JAX pads with places out of range
    return sp.coo_array((real_array(name, values)[is_used], places[:, is_used]), matrix.shape)


def real_array(name: str, value: AnyArray) -> NDArray[Any]:
    """Return the value as a host array of real numbers, with no copy if that can be avoided."""
    library = library_of(value := densified(value))
    if library == "torch":
        value = value.detach().cpu()
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()  # NumPy has no bfloat16
    elif library == "cupy":
        value = value.get()
    elif type(value).__module__.startswith("pandas") and hasattr(value, "isna"):
        value = value.to_numpy(na_value=np.nan) if value.isna().any(axis=None) else value.to_numpy()
    elif isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" or (array.dtype.kind == "V" and library == "jax"):
            array = array.astype(np.float64)
        elif array.dtype.kind == "V" and array.dtype.name == "bfloat16":
            array = array.astype(np.float32)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} is not a rectangular array of real numbers: {error}") from None
    require_real(name, array.dtype)
    return array


def copy_of(array: AnyArray) -> AnyArray:
    """Copy an array on its own device, unless it cannot change."""
    if type(array) is np.ndarray and 0 in array.strides:  # a broadcast stays as small as it is
        kept = tuple(slice(None if step else 1) for step in array.strides)
        return np.broadcast_to(array[kept].copy(), array.shape)
    library = library_of(array)
    if library == "torch":
        return array.detach().clone()
    return array.copy() if library != "jax" and hasattr(array, "copy") else array


def warn_if_trainable(name: str, value: AnyArray, remedy: str) -> None:
    """Warn if an argument needs a gradient, since copying it cuts it off from its graph."""
    if library_of(value) == "torch" and value.requires_grad:
        message = f"{name} requires a gradient, but is copied and gets none. {remedy}, or detach it"
        warnings.warn(message, stacklevel=3)


def as_table(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array as the kernels read it: contiguous, aligned, and float32 or float64."""
    if array.dtype in _KERNEL_DTYPES and array.flags.c_contiguous and array.flags.aligned:
        return array
    return np.array(array, np.float64, order="C")


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {dtype}")


def real_vector(name: str, value: AnyArray, length: int, entry: str) -> Floats:
    """Make a float64 vector from a scalar or a vector, with one value for each `entry`."""
    array = real_array(name, value)
    if array.shape not in ((), (1,), (length,)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({length},), one value a {entry}, "
            f"but its shape is {array.shape}"
        )
    vector = np.empty(length)
    vector[:] = array
    return vector


def converter_to(like: AnyArray) -> Callable[[AnyArray], AnyArray]:
    """Return a function that takes a NumPy or CuPy array to the library and device of `like`."""
    library = library_of(like)
    module = sys.modules[library]
    if library == "numpy":
        # Any other GPU array gets its own library's type back, if that reads DLPack.
        owner = sys.modules.get(type(like).__module__.partition(".")[0])
        adopt = getattr(owner, "from_dlpack", None)
        return lambda array: adopt(array) if adopt and library_of(array) == "cupy" else array

    def convert(array: AnyArray) -> AnyArray:
        is_on_host = isinstance(array, np.ndarray)
        if library == "cupy":
            if not is_on_host:
                return array
            with like.device:
                return module.asarray(array)
        if library == "torch":
            return (
                module.from_numpy(array).to(like.device)
                if is_on_host
                else module.from_dlpack(array)
            )
        if is_on_host:
            return module.device_put(array, next(iter(like.devices())))
        return module.numpy.from_dlpack(array)

    return convert
