"""A polyhedron's equalities E x = b, eliminated where they leave few dimensions."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._model.matrix import Matrix, to_matrix
from gpuproj._model.metric import factorize_definite

# Beyond the first, a dense factor repays only if the equalities take most of the variables.
FEW_DIMENSIONS, MOST_DIMENSIONS, LEAST_SHRINKAGE = 128, 512, 4
MOST_EQUALITIES, MOST_PRODUCTS, MOST_INVERSE_ENTRIES = 8192, 3e7, 2e6
SPARE_PROBES, REFINEMENTS, SOLVED_COLUMNS = 8, 6, 256
# On E E', for rows of unit norm. The second keeps rounding out of dependent rows' multipliers.
SHIFT, DEPENDENT_SHIFT = 2e-14, 1e-10
# A projected probe has a singular value above the first or below the second, unless the
# equalities are too ill-conditioned to be eliminated.
CLEARLY_NULL, ROUNDING = 1e-3, 1e-9


class Equalities(NamedTuple):
    """The `matrix` E of some `rows`, in an order that keeps the `inverse` of its factor sparse.

    That factor is the Cholesky factor of E E'. The columns of the orthonormal `basis` span the null
    space of E.
    """

    rows: Indices
    matrix: Matrix
    inverse: Matrix
    basis: Floats


def most_dimensions(n: int) -> int:
    """Return the widest null space that is worth using, among n variables."""
    return max(FEW_DIMENSIONS, min(n // LEAST_SHRINKAGE, MOST_DIMENSIONS))


def eliminate(matrix: Matrix, is_equality: Mask) -> Equalities | None:
    """Eliminate those rows of unit norm, or return None where that would be slow or inaccurate."""
    rows, n, most = np.flatnonzero(is_equality), matrix.n, most_dimensions(matrix.n)
    if not n - most <= (m := len(rows)) <= MOST_EQUALITIES:
        return None
    E = to_matrix(matrix.to_scipy()[rows])
    if not m:
        return Equalities(rows, E, Matrix(0, 0, *E.entries()), np.eye(n))
    if (E.column_counts.astype(float) ** 2).sum() > MOST_PRODUCTS:
        return None
    problem = _native.Problem(n, *E.entries(), np.ones(m), np.ones(m))
    ordering = _native.Ordering(problem, is_shallow=True)
    ordered = E.to_scipy()[order := np.array(ordering.analysis.order)]
    gram = ordered @ ordered.T
    if not (factor := _factorize(gram, SHIFT) or _factorize(gram, DEPENDENT_SHIFT)):
        return None
    if (basis := _null_space(ordered, factor, most)) is None:
        return None
    factor = _factorize(gram, DEPENDENT_SHIFT if m + basis.shape[1] > n else 0)
    inverse = _inverse_triangle(factor) if factor else None
    return Equalities(rows[order], to_matrix(ordered), inverse, basis) if inverse else None


def _factorize(gram: Any, shift: float) -> Any:
    """Return SciPy's L U with pivots in the given order, or None unless they are all positive."""
    return factorize_definite(gram + shift * sp.eye_array(gram.shape[0]), "NATURAL")


def _null_space(E: Any, factor: Any, most: int) -> Floats | None:
    """Find a basis of at `most` so many columns by projecting random probes."""
    m, n = E.shape
    # Dependent rows leave more dimensions than they seem to.
    for width in (max(n - m, 0) + 2 * SPARE_PROBES, most + SPARE_PROBES):
        probes = np.random.default_rng(0).normal(size=(n, width))
        for _ in range(REFINEMENTS):
            probes -= E.T @ factor.solve(E @ probes)
        basis, values, _ = np.linalg.svd(probes, full_matrices=False)
        dimensions = np.count_nonzero(values > CLEARLY_NULL)
        if dimensions + SPARE_PROBES <= width:
            stray = np.abs(E @ basis[:, :dimensions]).max(initial=0)
            is_clear = max(values[dimensions:].max(initial=0), stray) < ROUNDING
            return basis[:, :dimensions] if is_clear else None
    return None


def _inverse_triangle(factor: Any) -> Matrix | None:
    """Return W with W'W the inverse of what was factorized, or None if it has too many entries."""
    from scipy.sparse.linalg import splu

    triangle, roots = splu(factor.L, "NATURAL", 0.0), np.sqrt(factor.U.diagonal())
    parts, m = [], len(roots)
    for places in np.array_split(factor.perm_c, -(-m // SOLVED_COLUMNS)):
        solved = triangle.solve(1.0 * (np.arange(m)[:, None] == places))
        parts.append(sp.csc_array(solved / roots[:, None]))
        if sum(part.nnz for part in parts) > MOST_INVERSE_ENTRIES:
            return None
    return to_matrix(sp.hstack(parts))
