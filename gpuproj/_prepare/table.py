"""Finds where a matrix's variables form a table, as in a transport or an assignment."""

from typing import NamedTuple

import numpy as np

from gpuproj._base.types import Floats, Indices
from gpuproj._model.matrix import Matrix

MOST_WIDTH = 64  # the coupling rows, whose dense Hessian a block factors
LEAST_DENSITY = 0.25  # of the cells that have a variable


class Table(NamedTuple):
    """Each variable is in one of the disjoint `rows`, and in one of the few `coupling_rows`.

    The others have a cell for each such pair: its variable or -1, and its entry in either row.
    """

    rows: Indices
    coupling_rows: Indices
    variables: Indices
    row_entries: Floats
    column_entries: Floats


def table_of(matrix: Matrix) -> Table | None:
    """Arrange a connected matrix as a narrow table, or return None if it has no such form."""
    m, n = matrix.m, matrix.n
    if len(matrix.values) != 2 * n or not m or (matrix.column_counts != 2).any():
        return None
    entries = np.argsort(matrix.columns, kind="stable").reshape(n, 2)
    ends = matrix.rows[entries]
    if (is_coupling := _smaller_side(ends, m)) is None:
        return None
    rows, coupling_rows = np.flatnonzero(~is_coupling), np.flatnonzero(is_coupling)
    if len(coupling_rows) > MOST_WIDTH or n < LEAST_DENSITY * len(rows) * len(coupling_rows):
        return None
    in_row, in_column = np.where(is_coupling[ends[:, :1]], entries[:, ::-1], entries).T
    cells = (
        rows.searchsorted(matrix.rows[in_row]),
        coupling_rows.searchsorted(matrix.rows[in_column]),
    )
    variables = np.full((len(rows), len(coupling_rows)), -1)
    variables[cells] = np.arange(n)
    if np.count_nonzero(variables >= 0) < n:  # two variables share a cell
        return None
    values = (matrix.values[at][variables] * (variables >= 0) for at in (in_row, in_column))
    return Table(rows, coupling_rows, variables, *values)


def _smaller_side(ends: Indices, m: int) -> np.ndarray | None:
    """Colour the rows so that each variable joins two colours, and mark the rarer colour."""
    colours = np.zeros(m, np.int8)
    colours[0] = 1
    # A path in a narrow table passes each coupling row once at most.
    for _ in range(2 * MOST_WIDTH):
        for known, other in (ends.T, ends.T[::-1]):
            is_new = (colours[known] != 0) & (colours[other] == 0)
            colours[other[is_new]] = -colours[known[is_new]]
        if colours.all():
            is_bipartite = (colours[ends].sum(axis=1) == 0).all()
            return colours == (-1 if colours.sum() >= 0 else 1) if is_bipartite else None
    return None
