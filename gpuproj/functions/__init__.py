"""The usual projections, as functions of arrays of NumPy, CuPy, PyTorch or JAX."""

from gpuproj.functions._orders import isotonic, soft_rank, soft_sort
from gpuproj.functions._sums import l1_ball, sparsemax, top_k, transport

__all__ = ["isotonic", "l1_ball", "soft_rank", "soft_sort", "sparsemax", "top_k", "transport"]
