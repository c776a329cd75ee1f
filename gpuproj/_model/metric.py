"""A positive semidefinite Q, checked, and where it is definite, split into a diagonal plus B'B."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.blas import linalg, notice_imports
from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray, Floats
from gpuproj._model.matrix import Matrix, to_matrix

# Of the root of its two diagonal entries, and of a unit diagonal. Float32 leaves this much.
MOST_ASYMMETRY = MOST_INDEFINITE = 1e-6
LEAST_EIGENVALUE = 1e-14  # with a unit diagonal; below it, rounding decides whether Q is definite
INVERSE_ITERATIONS = 8
DENSE_SHARE = 0.2  # of a matrix's entries, from which LAPACK takes it
FEWEST_FOR_LAPACK = 129  # variables. With fewer, its import would cost more than it saves
INDEFINITE = "metric is not positive definite or semidefinite"


class Split(NamedTuple):
    """Q as diag(`own_weights`) + `scale` B'B. B has a row for each variable that Q couples."""

    own_weights: Floats
    scale: float
    B: Any


class Metric:
    """A symmetric Q that all points share, as its `diagonal` and its other entries."""

    def __init__(self, given: AnyArray, n: int | None) -> None:
        Q = given if isinstance(given, Matrix) else to_matrix(given, "metric")
        n = Q.n if n is None else n
        if (Q.m, Q.n) != (n, n):
            raise ValueError(f"metric must have shape ({n}, {n}), but its shape is {(Q.m, Q.n)}")
        self._given, is_diagonal = Q, Q.rows == Q.columns
        self.diagonal: Floats = np.zeros(n)
        self.diagonal[Q.rows[is_diagonal]] = Q.values[is_diagonal]
        self._roots = np.sqrt(np.abs(self.diagonal))
        self._matrix = _symmetric(Q, self._roots)
        self.couplings = self._matrix.keep(self._matrix.rows != self._matrix.columns)
        self.is_dense = len(Q.values) >= DENSE_SHARE * n * n
        self._require_semidefinite()

    @cached_property
    def Q(self) -> Any:
        return self._matrix.to_scipy()

    @cached_property
    def dense(self) -> Floats:
        matrix, found = self._matrix, np.zeros((len(self.diagonal),) * 2)
        if len(matrix.values) == found.size:
            return matrix.values.reshape(found.shape)
        found[matrix.rows, matrix.columns] = matrix.values
        return found

    def is_of(self, given: Matrix) -> bool:
        return given.equals(self._given)

    def solve(self, rows: Floats) -> Floats:
        """Multiply each row by the inverse of Q."""
        return factorize_definite(self.Q).solve(rows.T).T

    @cached_property
    def split(self) -> Split | None:
        """Split Q with about half its least eigenvalue, or return None if it is singular."""
        if self.diagonal.min() < np.finfo(float).tiny:
            return None
        coupled, own_weights = np.flatnonzero(self.couplings.row_counts), self.diagonal.copy()
        unit = self._unit_couplings().to_scipy()[coupled][:, coupled] + sp.eye_array(len(coupled))
        factorize = _DenseFactor.of if self.is_dense else _SparseFactor.of
        if not (found := factorize(unit)):
            return None
        vector = np.random.default_rng(0).normal(size=len(coupled))
        for _ in range(INVERSE_ITERATIONS):
            vector = found.solve(vector / np.linalg.norm(vector))
        share = 0.5 / float(np.linalg.norm(vector))
        while share > LEAST_EIGENVALUE:
            if found := factorize(unit - share * sp.eye_array(len(coupled))):
                own_weights[coupled] *= share
                # A power of four, so that the new variables have the units of x.
                scale = 4.0 ** np.round(np.log2(self._roots[coupled]).mean())
                spread = sp.diags_array(self._roots / np.sqrt(scale), format="csr")[coupled]
                return Split(own_weights, scale, sp.csr_array(found.root() @ spread))
            share /= 4
        return None

    def _unit_couplings(self) -> Matrix:
        rows, columns, values = self.couplings.entries()
        return self.couplings.with_values(values / self._roots[rows] / self._roots[columns])

    def _is_nearly_semidefinite(self) -> bool:
        raised = 1 + MOST_INDEFINITE
        if self.is_dense and len(self.diagonal) >= FEWEST_FOR_LAPACK:
            roots = np.where(self._roots > 0, self._roots, 1)
            unit = self.dense / roots / roots[:, None]
            np.fill_diagonal(unit, raised)
            return not linalg().lapack.dpotrf(unit.T, clean=False, overwrite_a=True)[1]
        couplings = self._unit_couplings()
        is_dominant = couplings.row_sums(np.abs(couplings.values)).max() <= raised
        return is_dominant or _native.is_definite(couplings.n, *couplings.entries(), raised)

    def _require_semidefinite(self) -> None:
        diagonal, is_coupled = self.diagonal, self.couplings.row_counts > 0
        if (is_wrong := (diagonal < 0) | (is_coupled & (diagonal == 0))).any():
            j = is_wrong.argmax()
            beside = "" if diagonal[j] else ", and its row is not all zero"
            raise ValueError(f"{INDEFINITE}: metric[{j}, {j}] is {diagonal[j]}{beside}")
        if not self._is_nearly_semidefinite():
            raise ValueError(f"{INDEFINITE}: it has a negative eigenvalue, beyond rounding")


def _symmetric(Q: Matrix, roots: Floats) -> Matrix:
    """Return the mean of a matrix and its transpose, which may differ only by rounding."""
    if len(Q.values) == Q.n * Q.n and np.array_equal(full := Q.values.reshape(Q.n, Q.n), full.T):
        return Q
    # NumPy sorts narrow integers by counting, which is far quicker.
    order = Q.columns.astype(np.min_scalar_type(Q.n)).argsort(kind="stable")
    if Q.equals(Matrix(Q.n, Q.n, Q.columns[order], Q.rows[order], Q.values[order])):
        return Q
    own = Q.to_scipy()
    turned = own.T
    skew = sp.coo_array(own - turned)
    excess = np.abs(skew.data) - MOST_ASYMMETRY * roots[skew.row] * roots[skew.col]
    if excess.max(initial=0) > 0:
        i, j = (index[excess.argmax()] for index in skew.coords)
        raise ValueError(
            f"metric is not symmetric: metric[{i}, {j}] is {own[i, j]}, but metric[{j}, {i}] is "
            f"{own[j, i]}"
        )
    return to_matrix(own / 2 + turned / 2)


class _DenseFactor(NamedTuple):
    upper: Floats

    @classmethod
    def of(cls, Q: Any) -> "_DenseFactor | None":
        upper, fault = linalg().lapack.dpotrf(Q.toarray(), overwrite_a=True)
        return None if fault else cls(upper)

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(linalg().lapack.dpotrs(self.upper, vector)[0])

    def root(self) -> Any:
        return sp.csr_array(self.upper)


class _SparseFactor(NamedTuple):
    factor: Any

    @classmethod
    def of(cls, Q: Any) -> "_SparseFactor | None":
        return cls(found) if (found := factorize_definite(Q)) else None

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(self.factor.solve(vector))

    def root(self) -> Any:
        upper = sp.csc_array(self.factor.U)
        return sp.diags_array(upper.diagonal() ** -0.5) @ upper[:, self.factor.perm_c]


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
