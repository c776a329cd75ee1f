"""The few columns that would fill the factor more than a node of their own does."""

import numpy as np

from gpuproj._base.types import Indices
from gpuproj._model.matrix import Matrix

SHORT = 40  # no column up to this length is worth the digits that the border costs


def dense_columns(matrix: Matrix) -> Indices:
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
