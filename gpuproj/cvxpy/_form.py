"""A QP whose data are affine in its parameters.

An *affine table* is a sparse matrix with a row for each value. It has a column for each entry of
the parameters, in the order of NumPy, and a last one for the constant.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Indices, Mask

Affine = Any


def constants_of(table: Affine) -> Floats:
    return np.asarray(table[:, [-1]].toarray()[:, 0])


def varies(table: Affine) -> Mask:
    return np.asarray(np.diff(sp.csr_array(table[:, :-1]).indptr) > 0)


def constant_table(values: Floats, width: int) -> Affine:
    rows = np.flatnonzero(values)
    return sp.csr_array((values[rows], (rows, np.full(len(rows), width - 1))), (len(values), width))


def selection(targets: Any, sources: Any, shape: tuple[int, int], factors: Any = 1.0) -> Any:
    """Make the matrix that adds each source, times its factor, to its target."""
    places = np.asarray(targets, int), np.asarray(sources, int)
    return sp.csr_array((np.broadcast_to(factors, len(targets)).astype(float), places), shape)


class Entries(NamedTuple):
    """A sparse matrix in the order of its rows, whose `values` are an affine table."""

    rows: Indices
    columns: Indices
    values: Affine

    @classmethod
    def summed(cls, rows: Indices, columns: Indices, values: Affine) -> "Entries":
        width = int(columns.max(initial=0)) + 1
        places, targets = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        table = selection(targets, np.arange(len(rows)), (len(places), len(rows))) @ values
        table.eliminate_zeros()
        return cls(*np.divmod(places, width), table).where(np.diff(table.indptr) > 0)

    def where(self, is_kept: Mask) -> "Entries":
        return Entries(
            self.rows[is_kept], self.columns[is_kept], self.values[np.flatnonzero(is_kept)]
        )


class Limits(NamedTuple):
    """The lower and upper bounds of some rows or variables, with infinite constants for none."""

    lower: Affine
    upper: Affine

    def where(self, is_kept: Mask) -> "Limits":
        return Limits(*(side[np.flatnonzero(is_kept)] for side in self))

    def are_open(self) -> tuple[Mask, Mask]:
        return constants_of(self.lower) == -np.inf, constants_of(self.upper) == np.inf


@dataclass
class Form:
    """Minimize x'Qx / 2 + cost'x, within the limits of A x and of x.

    The caller's variables, end to end, are `outputs` x + `offsets`.
    """

    Q: Entries
    cost: Affine
    A: Entries
    row_limits: Limits
    is_equality: Mask
    limits: Limits
    outputs: Any
    offsets: Affine

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.is_equality), self.cost.shape[0]

    def drop_rows(self, rows: Any) -> None:
        (is_kept := np.ones(self.shape[0], bool))[np.asarray(rows, int)] = False
        A = self.A.where(is_kept[self.A.rows])
        self.A = A._replace(rows=(np.cumsum(is_kept) - 1)[A.rows])
        self.row_limits, self.is_equality = (
            self.row_limits.where(is_kept),
            self.is_equality[is_kept],
        )

    def drop_columns(self, columns: Indices) -> None:
        (is_kept := np.ones(self.shape[1], bool))[columns] = False
        places, kept = np.cumsum(is_kept) - 1, np.flatnonzero(is_kept)
        A, Q = self.A.where(is_kept[self.A.columns]), self.Q.where(is_kept[self.Q.columns])
        self.A = A._replace(columns=places[A.columns])
        self.Q = Entries(places[Q.rows], places[Q.columns], Q.values)
        self.cost, self.limits = self.cost[kept], self.limits.where(is_kept)
        self.outputs = self.outputs[:, kept]
