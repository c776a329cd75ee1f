"""Linear programs for a batch of cost vectors: Hager's LP dual active set algorithm."""

from gpuproj._linprog.interface import LinearResult, linprog

__all__ = ["LinearResult", "linprog"]
