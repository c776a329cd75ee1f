"""Polyhedra whose variables form a table."""

import numpy as np
import scipy.sparse as sp

from gpuproj import Polyhedron


def sums_of(height, width):
    by_row = sp.kron(sp.eye_array(height), np.ones((1, width)))
    return sp.csr_array(sp.vstack([by_row, sp.hstack([sp.eye_array(width)] * height)]))


def transport(height, width):
    totals = np.r_[np.ones(height), np.full(width, height / width)]
    return Polyhedron(sums_of(height, width), totals, totals, 0)


def irregular(rng, height, width):
    """Empty cells, entries of both signs, ranges and upper bounds, in no order."""
    A = sums_of(height, width)[rng.permutation(height + width)].toarray()
    A = A[:, rng.permutation(height * width)[: int(0.8 * height * width)]]
    A *= rng.uniform(0.5, 2, A.shape) * rng.choice([1, 1, -1], A.shape)
    activity = A @ rng.uniform(0.1, 0.3, A.shape[1])
    below, above = rng.choice([0, 0.3, np.inf], (2, len(A)))
    return Polyhedron(A, activity - below, activity + above, 0, 0.8)
