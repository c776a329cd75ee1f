"""The one ordering and symbolic analysis that all factors of a problem share."""

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Indices
from gpuproj._model.matrix import Matrix
from gpuproj._prepare.rows import Rows

SHORT = 40  # no column up to this length is worth the digits that the border costs
MOST_PATTERN_ENTRIES = 2.5e8
MOST_ROWS_OF_FULL_FACTOR = 3000


class Ordering:
    def __init__(self, rows: Rows, careful: bool = False) -> None:
        """With `careful`, dense columns fill the factor rather than cost it digits."""
        matrix = rows.matrix
        dense = dense_columns(matrix)
        if careful and matrix.m <= MOST_ROWS_OF_FULL_FACTOR:
            dense = dense[:0]
        # The rows have unit norm. A border of dense columns loses digits as the shift falls.
        self.shift = 1e-10 if len(dense) else 2.0**-46
        counts = matrix.column_counts.astype(float)
        counts[dense] = np.sqrt(counts[dense])
        self.products = counts @ counts / 2  # the multiply-adds that form A A'
        # The ordering forms the pattern of A A'. Where that is too large, so is any factor.
        self.is_ordered = bool(min(self.products, matrix.m**2 / 2) < MOST_PATTERN_ENTRIES)
        self.analysis = _native.Analysis(rows.problem, dense, self.is_ordered)


def dense_columns(matrix: Matrix) -> Indices:
    """The few that would fill the factor more than a node of their own does."""
    counts = matrix.column_counts
    candidates = np.flatnonzero(counts > SHORT)
    if not len(candidates):
        return candidates
    candidates = candidates[np.argsort(-counts[candidates], kind="stable")]
    # Flops with the k longest apart: their border, and the cliques of those that remain.
    lengths = np.append(counts[candidates], SHORT).astype(float)
    overlapping = np.minimum(np.sqrt(np.cumsum(lengths[::-1] ** 2)[::-1]), matrix.m)
    cliques = np.maximum(lengths**3, overlapping**3 / 4) / 3
    apart = np.arange(len(lengths))
    flops = matrix.m * apart * (apart + 10.0) + cliques
    best = int(np.argmin(flops))
    return np.sort(candidates[: best if 4 * flops[best] < flops[0] else 0])
