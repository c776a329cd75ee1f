"""Small dense problems: a dense dual active set method, with the equalities eliminated once."""

import numpy as np

from gpuproj import _native
from gpuproj._cpu.routes.route import FixedRoute
from gpuproj._prepare.rows import Rows

MOST_VARIABLES = 400
MOST_ENTRIES = 5e6


def dense_route(rows: Rows, is_pattern: bool = False) -> FixedRoute | None:
    """Where its estimated work is below that of Newton's method in lanes."""
    matrix = rows.matrix
    m, n = matrix.m, matrix.n
    if n > MOST_VARIABLES or m * n > min(MOST_ENTRIES, 10 * len(matrix.values)):
        return None
    is_equality = rows.bounds.row_lower == rows.bounds.row_upper
    equalities, bounded = int(is_equality.sum()), int(rows.is_bounded.sum())
    constraints = m - equalities + bounded
    active = min(max(n - equalities, 0), constraints / 2)
    own = (m + constraints) * n + active * (constraints + 4 * active) * (active + 8) / 4
    counts = matrix.column_counts.astype(float)
    border = min(m, n) if m > 4 * n else m
    general = 0.15 * m * border**2 + 0.75 * min(counts @ counts, m * border * n) + 100 * (m + n)
    if is_pattern:  # the equalities are then eliminated for each point
        own += 4 * equalities * (equalities + constraints) * n
    if own >= 3 * general:
        return None
    kinds = map(np.flatnonzero, (is_equality, ~is_equality, rows.is_bounded))
    # The kernel compares gaps of unit rows with y, and the certificate may weigh them more.
    strictness = 0.01 / max(rows.to_unit.max(), min(rows.to_given.max(), 1e3))
    return FixedRoute("dense", _native.DenseRoute(rows.problem, strictness, *kinds), own)
