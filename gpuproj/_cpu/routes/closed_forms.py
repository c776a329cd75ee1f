"""The structures that one pass solves. Each function gives a route if the rows have its form."""

import numpy as np

from gpuproj import _native
from gpuproj._cpu.routes.route import FixedRoute
from gpuproj._prepare.rows import Rows


def box_route(rows: Rows) -> FixedRoute | None:
    """No rows, or none that presolve has left."""
    return None if rows.matrix.m else FixedRoute("box", _native.BoxRoute(rows.problem))


def disjoint_rows_route(rows: Rows) -> FixedRoute | None:
    """Rows that share no variable: a simplex, a knapsack, or a product of them."""
    matrix = rows.matrix
    fits = len(matrix.values) <= matrix.n and matrix.column_counts.max(initial=0) <= 1
    return FixedRoute("disjoint_rows", _native.DisjointRowsRoute(rows.problem)) if fits else None


def chains_route(rows: Rows) -> FixedRoute | None:
    """One-sided rows on two variables each, as in isotonic regression."""
    matrix = rows.matrix
    if len(matrix.values) != 2 * matrix.m or (matrix.row_counts != 2).any():
        return None
    has_lower, has_upper = np.isfinite(rows.bounds[:2])
    if (has_lower & has_upper).any() or (matrix.values[::2] * matrix.values[1::2] >= 0).any():
        return None
    chains = _native.ChainsRoute(rows.problem, np.where(has_upper, -1.0, 1.0))
    return FixedRoute("chains", chains) if chains.fits else None
