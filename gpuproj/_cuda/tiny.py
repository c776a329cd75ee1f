"""Which calls get a thread for each point: see kernels/cuda/tiny_algebra.cuh."""

import numpy as np

from gpuproj._cuda.gpu import Gpu, Launch
from gpuproj._cuda.structs import Struct
from gpuproj._model.matrix import Matrix

MOST_ROWS, MOST_COLUMNS, MOST_ENTRIES = 8, 16, 48  # about what a thread's registers hold
# Each pattern is compiled anew, and fewer points would leave most of a GPU idle.
FEWEST_POINTS = 4096
THREADS = 64  # as in kernels/cuda/reduce.cuh


def tiny_variant(matrix: Matrix) -> str | None:
    """Name the variant of the tiny kernels for this pattern, or return None if it is too large."""
    fits = matrix.m <= MOST_ROWS and matrix.n <= MOST_COLUMNS and len(matrix.values) <= MOST_ENTRIES
    if not (fits and matrix.m and matrix.row_counts.all()):
        return None
    rows = np.bincount(matrix.rows, 2.0**matrix.columns).astype(int)
    return f"{matrix.n}:{','.join(map(str, rows))}"


def launch_tiny(gpu: Gpu, source: str, variant: str, count: int, *arguments: Struct) -> None:
    grid = (-(-count // THREADS),)
    gpu.run(Launch(source, f"solve_{source}", grid, THREADS, arguments, variant))
