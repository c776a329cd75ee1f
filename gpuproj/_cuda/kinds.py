"""Which kernel takes a polyhedron with no presolve and no rounds, if any."""

from collections.abc import Collection

from gpuproj import _native
from gpuproj._cuda.coupling import MOST_WIDTH
from gpuproj._model.matrix import Matrix
from gpuproj._prepare.equalities import most_dimensions
from gpuproj._prepare.reduction import Model

MOST_SMALL_VARIABLES, MOST_WITH_OWN_MATRICES, MOST_SMALL_ENTRIES = 16, 24, 4096
GENERAL, ELIMINATED = "general", "eliminated"


def direct_kernel(matrix: Matrix, is_pattern: bool, terms: Collection[str]) -> str | None:
    if "penalty" in terms and matrix.m:
        return None
    if not (is_pattern or "metric" in terms) and matrix.column_counts.max(initial=0) <= 1:
        return "disjoint"
    has_own_matrices = is_pattern or "weights" in terms or "metric" in terms
    most = MOST_WITH_OWN_MATRICES if has_own_matrices else MOST_SMALL_VARIABLES
    is_small = matrix.n <= most and matrix.m + len(matrix.values) <= MOST_SMALL_ENTRIES
    return "small" if is_small else None


def kernel_for(matrix: Matrix | None, names: Collection[str]) -> str:
    """Name the kernel for a call that brings those arguments. A lifted matrix is None."""
    if not matrix or ("A" in names and matrix.m * (1 + matrix.n) > MOST_SMALL_ENTRIES):
        return GENERAL
    return direct_kernel(matrix, "A" in names or "entries" in names, names) or GENERAL


def may_eliminate(model: Model) -> bool:
    """Guess, before any presolve, whether a point comes down to a small dense system."""
    n, equalities = model.matrix.n, (model.bounds.row_lower == model.bounds.row_upper).sum()
    if model.is_pattern or model.is_program or model.terms - {"cost"}:
        return False
    return n - equalities <= most_dimensions(n) or bool(
        _native.find_table(model.problem, MOST_WIDTH)
    )


def face_kernel_for(matrix: Matrix | None, names: Collection[str]) -> str:
    """Name the kernel for the derivatives of a call that brings those arguments."""
    names = [name for name in names if name != "penalty"]
    return "disjoint faces" if kernel_for(matrix, names) == "disjoint" else "faces"
