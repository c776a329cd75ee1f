"""Sparse linear maps that any array library can apply, and differentiate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import AnyArray, Floats

MOST_DENSE_VALUES, LEAST_DENSE_TERMS = 2**22, 5


class Library(NamedTuple):
    """An array library. `constant` brings a NumPy array to a call's device."""

    xp: Any
    constant: Callable[[Any], AnyArray]


class Product:
    """A product with a sparse matrix, as a gather of each row's terms or as a dense one."""

    def __init__(self, matrix: Any) -> None:
        (matrix := sp.csr_array(matrix)).sum_duplicates()
        (height, width), counts = matrix.shape, np.diff(matrix.indptr)
        most = max(int(counts.max(initial=0)), 1)
        is_dense = most >= LEAST_DENSE_TERMS and height * width <= max(
            MOST_DENSE_VALUES, 4 * height * most
        )
        self._dense = matrix.T.toarray() if is_dense else None
        is_used = np.arange(0 if is_dense else most) < counts[:, None]
        places, factors = np.zeros(is_used.shape, np.int64), np.zeros(is_used.shape)
        if not is_dense:
            places[is_used], factors[is_used] = matrix.indices, matrix.data
        self._has_sums = most > 1
        if not self._has_sums:
            places, factors, is_used = places[:, 0], factors[:, 0], is_used[:, 0]
        # Each is None where it would change nothing.
        self._places = None if np.array_equal(places, np.arange(width)) else places
        self._factors = None if (factors[is_used] == 1).all() else factors
        self._is_used = None if is_used.all() else is_used

    def __call__(self, library: Library, vectors: AnyArray) -> AnyArray:
        xp, constant = library
        if self._dense is not None:
            return vectors @ constant(self._dense)
        terms = vectors if self._places is None else vectors[..., constant(self._places)]
        if self._is_used is not None:  # a zero factor would turn an infinite bound into NaN
            terms = xp.where(constant(self._is_used), terms, 0)
        if self._factors is not None:
            terms = terms * constant(self._factors)
        return terms.sum(-1) if self._has_sums else terms


class AffineMap:
    """An affine table, as a function of the flat parameters.

    Only the parameters that touch it count, so what they share stays shared.
    """

    def __init__(self, table: Any, sizes: Sequence[int]) -> None:
        (table := sp.csc_array(table)).eliminate_zeros()
        ends = np.cumsum([0, *sizes])
        parts = [table[:, ends[k] : ends[k + 1]] for k in range(len(sizes))]
        self._products = [(k, Product(part)) for k, part in enumerate(parts) if part.nnz]
        self.constants: Floats = table[:, [-1]].toarray()[:, 0]
        self.varies, self.has_constants = bool(self._products), bool(self.constants.any())

    def __call__(self, library: Library, parameters: Sequence[AnyArray]) -> AnyArray:
        found = library.constant(self.constants) if self.has_constants or not self.varies else None
        for k, product in self._products:
            part = product(library, parameters[k])
            found = part if found is None else found + part
        return found
