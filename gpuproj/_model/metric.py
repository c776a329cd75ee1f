"""A positive definite Q, checked, and split into a diagonal plus B'B."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.blas import notice_imports
from gpuproj._base.types import AnyArray, Floats
from gpuproj._model.matrix import to_matrix

# Of the root of its two diagonal entries. Computing Q in float32 leaves this much.
MOST_ASYMMETRY = 1e-6
LEAST_EIGENVALUE = 1e-14  # with a unit diagonal; below it, rounding decides whether Q is definite
INVERSE_ITERATIONS = 8


class Metric:
    """A metric Q as diag(`own_weights`) + B'B.

    B has a row for each variable that Q couples to another.
    """

    def __init__(self, given: AnyArray, n: int | None) -> None:
        Q = to_matrix(given, "metric").to_scipy()
        n = Q.shape[1] if n is None else n
        if Q.shape != (n, n):
            raise ValueError(f"metric must have shape ({n}, {n}), but its shape is {Q.shape}")
        self.diagonal: Floats = Q.diagonal()
        if self.diagonal.min() < np.finfo(float).tiny:
            j = self.diagonal.argmin()
            raise ValueError(f"metric is not positive definite: metric[{j}, {j}] is {Q[j, j]}")
        roots = np.sqrt(self.diagonal)
        scaling = sp.diags_array(1 / roots)
        skew = sp.coo_array(abs(scaling @ (Q - Q.T) @ scaling))
        if skew.nnz and skew.data.max() > MOST_ASYMMETRY:
            i, j = (index[skew.data.argmax()] for index in skew.coords)
            raise ValueError(
                f"metric is not symmetric: metric[{i}, {j}] is {Q[i, j]}, but metric[{j}, {i}] is "
                f"{Q[j, i]}"
            )
        self.Q = sp.csr_array(Q / 2 + Q.T / 2)
        coupled = np.flatnonzero(np.diff(self.Q.indptr) > 1)
        self.own_weights, self.B = self.diagonal.copy(), sp.csr_array((0, n))
        if len(coupled):
            share, factor = _split((scaling @ self.Q @ scaling)[coupled][:, coupled])
            self.own_weights[coupled] *= share
            self.B = sp.csr_array(factor @ sp.diags_array(roots, format="csr")[coupled])

    def differs_from(self, Q: Any) -> bool:
        return Q.shape != self.Q.shape or (self.Q != Q / 2 + Q.T / 2).nnz > 0

    def solve(self, rows: Floats) -> Floats:
        """Multiply each row by the inverse of Q."""
        return factorize_definite(self.Q).solve(rows.T).T


def _split(Q: Any) -> tuple[float, Any]:
    """Split Q, of unit diagonal, into share I + B'B, with about half its least eigenvalue."""
    if found := factorize_definite(Q):
        vector = np.random.default_rng(0).normal(size=Q.shape[0])
        for _ in range(INVERSE_ITERATIONS):
            vector = found.solve(vector / np.linalg.norm(vector))
        share = 0.5 / float(np.linalg.norm(vector))
        while share > LEAST_EIGENVALUE:
            if found := factorize_definite(Q - share * sp.eye_array(Q.shape[0])):
                upper = sp.csc_array(found.U)
                return share, sp.diags_array(upper.diagonal() ** -0.5) @ upper[:, found.perm_c]
            share /= 4
    raise ValueError(
        "metric is not positive definite, or is singular to within rounding. For a semidefinite "
        "one, "
        "add a small multiple of the identity"
    )


def factorize_definite(Q: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """Factorize Q with pivots on the diagonal, or return None unless they show it definite."""
    from scipy.sparse.linalg import splu  # slow to import

    notice_imports()
    try:
        found = splu(sp.csc_array(Q), ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    return (
        found if (found.perm_r == found.perm_c).all() and (found.U.diagonal() > 0).all() else None
    )
