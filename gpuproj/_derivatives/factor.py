"""The one adapter for the factorizations that Python drives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.blas import notice_imports
from gpuproj._base.memory import has_address_limit
from gpuproj._base.types import Floats

SHIFT = 1e-10  # on rows of unit norm; refinement removes its bias
MOST_REFINEMENTS = 30
DENSE_SHARE = 0.25  # of the entries, from which LAPACK beats a sparse factorization


def solve_on_large_face(B: Any, goals: Floats) -> Floats:
    """The solution of least norm of B B' x = goal, for each column."""
    if not B.nnz:
        return np.zeros_like(goals)
    B = B.toarray() if B.nnz >= DENSE_SHARE * B.shape[0] * B.shape[1] else B
    solve = factorize_gram(B, SHIFT)
    found = solve(goals)
    for _ in range(MOST_REFINEMENTS):
        pull = B.T @ found
        correction = solve(goals - B @ pull)
        found += correction
        if (np.abs(B.T @ correction).max(axis=0) <= 1e-8 * np.abs(pull).max(axis=0)).all():
            break
    return found


def factorize_gram(B: Any, shift: float) -> Callable[[Floats], Floats]:
    """The solver for B B' + shift I.

    scikit-sparse has no wheels, so SciPy's slower LU stands in where it is not installed.
    """
    if not sp.issparse(B):
        return _factorize_dense_gram(B, shift)
    try:
        from sksparse.cholmod import cholesky_AAt
    except ImportError:
        from scipy.sparse.linalg import splu

        notice_imports()
        gram = sp.csc_array(B @ B.T + shift * sp.eye_array(B.shape[0]))
        return splu(gram, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    notice_imports()
    matrix = sp.csc_matrix(B)
    wide = matrix.indices.dtype.itemsize == 8
    mode = "simplicial" if has_address_limit() else "auto"  # which keeps clear of OpenBLAS
    return cholesky_AAt(matrix, beta=shift, mode=mode, ordering_method="amd", use_long=wide)


def _factorize_dense_gram(B: Floats, shift: float) -> Callable[[Floats], Floats]:
    from scipy.linalg.lapack import dpotrf, dpotrs

    notice_imports()
    gram = B @ B.T
    gram.flat[:: len(B) + 1] += shift
    factor, failed_at = dpotrf(gram.T, lower=True, clean=False, overwrite_a=True)
    if failed_at:  # rounding outweighed the shift
        return _factorize_dense_gram(B, 100 * shift)
    return lambda right: dpotrs(factor, right, lower=True)[0]
