"""The one adapter for the factorizations that Python drives."""

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp

from gpuproj._base.types import Floats

LARGEST_SIMPLICIAL_BLOCK = 300  # beyond it, BLAS repays its start


def factorize_gram(B: Any, shift: float, block: int) -> Callable[[Floats], Floats]:
    """The solver for B B' + shift I, whose diagonal blocks have at most `block` rows.

    scikit-sparse has no wheels, so SciPy's slower LU stands in where it is not installed.
    """
    if not sp.issparse(B):
        return _factorize_dense_gram(B, shift)
    try:
        from sksparse.cholmod import cholesky_AAt
    except ImportError:
        from scipy.sparse.linalg import splu

        gram = sp.csc_array(B @ B.T + shift * sp.eye_array(B.shape[0]))
        return splu(gram, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    mode = "simplicial" if block <= LARGEST_SIMPLICIAL_BLOCK else "auto"
    matrix = sp.csc_matrix(B)
    wide = matrix.indices.dtype.itemsize == 8
    return cholesky_AAt(matrix, beta=shift, mode=mode, ordering_method="amd", use_long=wide)


def _factorize_dense_gram(B: Floats, shift: float) -> Callable[[Floats], Floats]:
    from scipy.linalg.lapack import dpotrf, dpotrs

    gram = B @ B.T
    gram.flat[:: len(B) + 1] += shift
    factor, failed_at = dpotrf(gram.T, lower=True, clean=False, overwrite_a=True)
    if failed_at:  # rounding outweighed the shift
        return _factorize_dense_gram(B, 100 * shift)
    return lambda right: dpotrs(factor, right, lower=True)[0]
