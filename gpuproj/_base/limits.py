"""Limits of size, checked before anything is allocated. docs/files.md lists them."""

from gpuproj._base.memory import TooLargeError, memory_limit

LARGEST_INDEX = 2**31 - 2
BYTES_PER_ROW_OR_VARIABLE = 200  # what a prepared polyhedron holds, at the least


def require_matrix_size(m: int, n: int, entries: int) -> None:
    if max(m, n, entries) > LARGEST_INDEX:
        raise ValueError(
            f"A has shape ({m}, {n}) and {entries} entries, but indices have 32 bits, so none of "
            f"these may exceed {LARGEST_INDEX}"
        )
    if (needed := BYTES_PER_ROW_OR_VARIABLE * (m + n)) > memory_limit():
        raise TooLargeError(f"A has shape ({m}, {n}), which {_shortfall(needed)}")


def require_result_size(points: int, bytes_per_point: int, name: str = "Y") -> None:
    if (needed := points * bytes_per_point) > memory_limit():
        streaming = ", or stream it with the command line or gpuproj.dask" * (name == "Y")
        raise TooLargeError(
            f"{name} has {points} points, whose result {_shortfall(needed)}. Take it in "
            f"parts{streaming}"
        )


def _shortfall(needed: int) -> str:
    return f"needs {needed / 1e9:.3g} GB, and this process may use {memory_limit() / 1e9:.3g} GB"
