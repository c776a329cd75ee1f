"""The constraint matrix as three plain arrays. SciPy's classes are slow for small steps."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.arrays import is_sparse, real_array, require_real, to_scipy
from gpuproj._base.lazy import cached_property
from gpuproj._base.limits import require_matrix_size
from gpuproj._base.types import AnyArray, Floats, Indices, Mask


class Matrix:
    """A sparse matrix, whose entries are sorted by row and then by column, each position once."""

    def __init__(self, m: int, n: int, rows: Indices, columns: Indices, values: Floats) -> None:
        self.m, self.n, self.rows, self.columns, self.values = m, n, rows, columns, values

    def entries(self) -> tuple[Indices, Indices, Floats]:
        return self.rows, self.columns, self.values

    def equals(self, other: "Matrix") -> bool:
        return self is other or (
            self.n == other.n and all(map(np.array_equal, self.entries(), other.entries()))
        )

    def keep(self, entries: Mask) -> "Matrix":
        at = entries.nonzero()[0]
        return Matrix(self.m, self.n, self.rows[at], self.columns[at], self.values[at])

    def with_values(self, values: Floats) -> "Matrix":
        return Matrix(self.m, self.n, self.rows, self.columns, values)

    @cached_property
    def row_starts(self) -> Indices:
        return self.rows.searchsorted(np.arange(self.m + 1))

    @cached_property
    def row_counts(self) -> Indices:
        return self.row_starts[1:] - self.row_starts[:-1]

    @cached_property
    def column_counts(self) -> Indices:
        return np.bincount(self.columns, minlength=self.n)

    def row_sums(self, terms: Floats) -> Floats:
        return self._reduce_rows(np.add, terms, np.zeros(self.m))

    def takes_differences(self) -> bool:
        """Tell whether each row i is a multiple of x[i + 1] - x[i]."""
        if (self.n, len(self.values)) != (self.m + 1, 2 * self.m):
            return False
        rows = np.arange(self.m)[:, None]
        return bool(
            (self.rows.reshape(-1, 2) == rows).all()
            and (self.columns.reshape(-1, 2) == rows + np.arange(2)).all()
            and (self.values[::2] == -self.values[1::2]).all()
            and self.values.all()
        )

    def row_maxima(self) -> Floats:
        """Return the largest magnitude in each row, and 1 for an empty row."""
        return self._reduce_rows(np.maximum, np.abs(self.values), np.ones(self.m))

    def with_unit_rows(self) -> tuple["Matrix", Floats]:
        """Return the matrix with rows of norm 1, and their old norms: 1 for an empty row."""
        maxima = self.row_maxima()
        values = self.values / maxima[self.rows]  # so that the squares stay in range
        norms = np.sqrt(np.maximum(self.row_sums(values * values), 1))
        return self.with_values(values / norms[self.rows]), maxima * norms

    def _reduce_rows(self, operation: np.ufunc, terms: Floats, result: Floats) -> Floats:
        filled = self.row_counts.nonzero()[0]
        result[filled] = operation.reduceat(terms, self.row_starts[filled])
        return result

    def to_scipy(self) -> Any:
        return sp.csr_array(
            (self.values, self.columns, self.row_starts), (self.m, self.n), copy=True
        )


class Products:
    """A matrix times a table of vectors, with `entries` as each vector's own values if given."""

    def __init__(self, matrix: Matrix, entries: Floats | None = None) -> None:
        self._matrix, self._entries = matrix, entries

    def __abs__(self) -> "Products":
        if self._entries is None:
            return Products(self._matrix.with_values(np.abs(self._matrix.values)))
        return Products(self._matrix, np.abs(self._entries))

    def of_point(self, point: int) -> Any:
        """Return that vector's matrix, as SciPy's."""
        own = self._matrix.values if self._entries is None else self._entries[point]
        return self._matrix.with_values(own).to_scipy()

    def squared(self) -> "Products":
        if self._entries is None:
            return Products(self._matrix.with_values(self._matrix.values**2))
        return Products(self._matrix, self._entries**2)

    def activity(self, x: Floats) -> Floats:
        matrix = self._matrix
        if self._entries is None:
            return x @ matrix.to_scipy().T
        return _sum_into(self._entries * x[:, matrix.columns], matrix.rows, matrix.m)

    def pull(self, multipliers: Floats) -> Floats:
        matrix = self._matrix
        if self._entries is None:
            return multipliers @ matrix.to_scipy()
        return _sum_into(self._entries * multipliers[:, matrix.rows], matrix.columns, matrix.n)


def _sum_into(terms: Floats, places: Indices, width: int) -> Floats:
    count = len(places)
    return terms @ sp.csr_array((np.ones(count), places, np.arange(count + 1)), (count, width))


def to_matrix(A: AnyArray, name: str = "A") -> Matrix:
    """Make a checked copy of a dense or sparse matrix."""
    A = to_scipy(name, A) if is_sparse(A) else A
    matrix = _from_sparse(A, name) if sp.issparse(A) else _from_dense(real_array(name, A), name)
    finite = np.isfinite(matrix.values)
    if not finite.all():
        k = np.argmin(finite)
        raise ValueError(
            f"{name}[{matrix.rows[k]}, {matrix.columns[k]}] is {matrix.values[k]}; {name} must be "
            "finite"
        )
    return matrix


def _require_shape(name: str, shape: tuple[int, ...], entries: int) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must have two dimensions, but its shape is {shape}")
    if shape[1] == 0:
        raise ValueError(f"{name} must have at least one column, but its shape is {shape}")
    require_matrix_size(shape[0], shape[1], entries)


def _from_dense(A: Any, name: str) -> Matrix:
    _require_shape(name, A.shape, 0)
    _require_shape(name, A.shape, int(np.count_nonzero(A)))
    rows, columns = map(np.ascontiguousarray, np.nonzero(A))
    return Matrix(A.shape[0], A.shape[1], rows, columns, A[rows, columns].astype(np.float64))


def _from_sparse(A: Any, name: str) -> Matrix:
    require_real(name, A.dtype)
    _require_shape(name, A.shape, A.nnz)
    m, n = A.shape
    if A.format == "csr":
        rows = np.repeat(np.arange(m), np.diff(A.indptr))
        columns, values = A.indices[: len(rows)], A.data[: len(rows)]
    else:
        A = A.tocoo()
        rows, columns, values = A.row.astype(np.int64), A.col, A.data
    columns, values = columns.astype(np.int64), values.astype(np.float64)
    if len(columns) and not 0 <= columns.min() <= columns.max() < n:
        raise ValueError(f"{name} is corrupt: it has a column index outside 0 to {n - 1}")
    positions = rows * n + columns
    if not (positions[1:] > positions[:-1]).all():
        positions, place = np.unique(positions, return_inverse=True)
        rows, columns = np.divmod(positions, n)
        values = np.bincount(place, values).astype(np.float64)
    matrix = Matrix(m, n, rows, columns, values)
    return matrix if values.all() else matrix.keep(values != 0)
