"""Other libraries' descriptions of a polyhedron, as the arguments of `Polyhedron`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.arrays import real_array, real_vector, warn_if_trainable
from gpuproj._base.limits import require_matrix_size
from gpuproj._base.types import AnyArray

Block = tuple[str, AnyArray, tuple[str, AnyArray], tuple[str, AnyArray]]


def from_scipy(constraints: Any, bounds: Any) -> tuple[Any, ...]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    blocks: list[Block] = []
    for k, constraint in enumerate([] if constraints is None else listed):
        name = f"constraints[{k}]"
        if not all(hasattr(constraint, field) for field in ("A", "lb", "ub")):
            raise TypeError(f"{name} must be a LinearConstraint, not {type(constraint).__name__}")
        sides = (f"{name}.lb", constraint.lb), (f"{name}.ub", constraint.ub)
        blocks.append((f"{name}.A", constraint.A, *sides))
    if bounds is None:
        return _stacked(blocks)
    if hasattr(bounds, "lb"):
        # SciPy stores a scalar bound as a vector of one.
        return *_stacked(blocks), *(np.squeeze(side) for side in (bounds.lb, bounds.ub))
    try:
        lower = [-np.inf if least is None else least for least, _ in bounds]
        upper = [np.inf if most is None else most for _, most in bounds]
    except (TypeError, ValueError):
        raise TypeError("bounds must be a Bounds, or a (lower, upper) pair a variable") from None
    return *_stacked(blocks), lower, upper


def from_qp(G: AnyArray, h: AnyArray, A: AnyArray, b: AnyArray) -> tuple[Any, ...]:
    for names, matrix, side in (("G and h", G, h), ("A and b", A, b)):
        if (matrix is None) != (side is None):
            raise ValueError(f"{names} must be given together")
    blocks: list[Block] = [("G", G, ("h", -np.inf), ("h", h)), ("A", A, ("b", b), ("b", b))]
    return _stacked([block for block in blocks if block[1] is not None])


def _stacked(blocks: Sequence[Block]) -> tuple[Any, ...]:
    if not blocks:
        return None, -np.inf, np.inf
    matrices, sides = list[Any](), []
    for name, given, *named_sides in blocks:
        warn_if_trainable(name, given, "To learn it, pass it to the layer's call as `A=`")
        for side in named_sides:
            warn_if_trainable(*side, "To learn it, pass `row_lower=` or `row_upper=` to the layer")
        matrix = given if sp.issparse(given) else np.atleast_2d(real_array(name, given))
        if matrix.ndim != 2 or (matrices and matrix.shape[1] != matrices[0].shape[1]):
            raise ValueError(f"{name} has shape {matrix.shape}, which does not fit the others")
        require_matrix_size(matrix.shape[0], matrix.shape[1], getattr(matrix, "nnz", 0))
        matrices.append(sp.csr_array(matrix))
        sides.append([real_vector(*side, matrix.shape[0], "row") for side in named_sides])
    return sp.vstack(matrices, format="csr"), *np.concatenate(sides, axis=1)
