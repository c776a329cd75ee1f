"""The one adapter for the factorizations that Python drives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.blas import notice_imports
from gpuproj._base.memory import has_address_limit
from gpuproj._base.types import Floats, Mask

SHIFTS = 1e-10, 1e-14  # on rows of unit norm; refinement removes their bias
FACE_RESIDUAL, MOST_REFINEMENTS = 2e-14, 30  # as in kernels/shared/face_system.h
DENSE_SHARE = 0.25  # of the entries, from which LAPACK beats a sparse factorization


def solve_on_large_face(
    B: Any, starts: Floats, targets: Floats, floor: float
) -> tuple[Floats, Floats, Mask]:
    """Move each row of `starts` to where B meets its targets, as kernels/shared/face_system.h does.

    It returns those rows, the multipliers of least norm, and which rows it has solved.
    """
    moves, multipliers = starts.copy(), np.zeros_like(targets)
    if not B.nnz:
        return moves, multipliers, np.ones(len(starts), bool)
    B = B.toarray() if B.nnz >= DENSE_SHARE * B.shape[0] * B.shape[1] else B
    sizes = np.abs(np.hstack([starts, targets])).max(axis=1)
    is_done = np.zeros(len(starts), bool)
    for shift in SHIFTS:
        if not len(at := np.flatnonzero(~is_done)):
            break
        solve, move, goal = factorize_gram(B, shift), starts[at].T, targets[at].T
        found, last = np.zeros_like(goal), np.inf
        for _ in range(3 if goal.any() else 0):
            goal = goal - _null_part(B, solve, shift, goal - B @ move)
        for _ in range(MOST_REFINEMENTS):
            residual = goal - B @ move
            excess = (np.abs(residual) - FACE_RESIDUAL * (abs(B) @ np.abs(move))).max(axis=0)
            is_done[at] = excess <= FACE_RESIDUAL * sizes[at]
            if not ((excess > floor * sizes[at]) & (excess < 0.5 * last)).any():
                break
            step, last = solve(residual), excess
            found, move = found + step, move + B.T @ step
        moves[at], multipliers[at] = move.T, (found - _null_part(B, solve, shift, found)).T
    return moves, multipliers, is_done


def _null_part(B: Any, solve: Callable[[Floats], Floats], shift: float, by_row: Floats) -> Floats:
    """Return the part that B' takes to zero, unless a small singular value may explain it."""
    for _ in range(4):
        by_row = shift * solve(by_row)
    return by_row * (np.abs(B.T @ by_row).max(axis=0) <= 1e-13 * np.abs(by_row).max(axis=0))


def factorize_gram(B: Any, shift: float) -> Callable[[Floats], Floats]:
    """Factorize B B' + shift I, and return its solver.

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
