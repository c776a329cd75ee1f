"""The sizes of a point's independent blocks, and its masks, for the methods that work in NumPy."""

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats, Mask
from gpuproj._model.matrix import Matrix

MASK_GAP = 1e3  # as in kernels/cpu/reduction/taming.h


class Blocks:
    """The groups of variables that rows connect. Those in no row form one more."""

    def __init__(self, matrix: Matrix) -> None:
        ones = np.ones(matrix.m)
        self.of_row, self.of_column = _native.Problem(
            matrix.n, *matrix.entries(), ones, ones
        ).blocks()
        self.count = int(self.of_column.max()) + 1
        self._order = np.argsort(self.of_column, kind="stable")
        self._filled, self._starts = np.unique(self.of_column[self._order], return_index=True)

    def largest(self, values: Floats) -> Floats:
        """Reduce a column for each variable to the largest value in each block."""
        return self._reduce(np.maximum, values)

    def sum(self, values: Floats) -> Floats:
        return self._reduce(np.add, values)

    def sum_rows(self, values: Floats) -> Floats:
        return self._reduce_rows(np.add, values)

    def largest_of_rows(self, values: Floats) -> Floats:
        return self._reduce_rows(np.maximum, values)

    def _reduce_rows(self, operation: np.ufunc, values: Floats) -> Floats:
        found = np.zeros((self.count, len(values)))
        operation.at(found, self.of_row, values.T)
        return found.T

    def _reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        found = np.zeros((len(values), self.count))
        found[:, self._filled] = operation.reduceat(values[:, self._order], self._starts, axis=1)
        return found

    def size_below_gap(self, sizes: Floats, may_be_mask: Mask, gap: float = MASK_GAP) -> Floats:
        """Return for each variable its block's largest size, less masks `gap` times the rest."""
        size = self.largest(np.where(may_be_mask, 0, sizes))[:, self.of_column]
        if (size == 0).any():
            with np.errstate(divide="ignore", over="ignore"):
                least = 1 / self.largest(np.where(sizes > 0, 1 / sizes, 0))[:, self.of_column]
            size = np.where((size == 0) & (least < np.inf), least, size)
        while True:
            grown = self.largest(np.where(sizes / gap <= size, sizes, 0))[:, self.of_column]
            if not (grown > size).any():
                return size
            size = np.maximum(size, grown)
