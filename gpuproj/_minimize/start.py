"""A start at which the function is finite."""

from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray, Floats, Mask
from gpuproj._minimize.objective import Objective
from gpuproj._minimize.region import Region
from gpuproj._model.matrix import Matrix, Products
from gpuproj._model.polyhedron import parts_of

MOST_MOVES = 12
DEPTH = 0.1  # of a move, as a share of x


def finite_start(
    objective: Objective, region: Region, x: AnyArray, is_lost: Mask
) -> tuple[Any, Any, Any]:
    """Return a start with its values and gradients, moved inward if those are not finite.

    A logarithm may be undefined on the boundary alone.
    """
    xp, (values, gradients) = region.xp, objective(x)
    for _ in range(MOST_MOVES):
        is_finite = (xp.abs(values) < np.inf).all(axis=1) & (xp.abs(gradients) < np.inf).all(axis=1)
        if not len(rows := np.flatnonzero(~region.to_host(is_finite) & ~is_lost)):
            break
        at, earlier = xp.asarray(rows), region.to_host(x[xp.asarray(rows)])
        moved = _further_inside(region.of_rows(rows).on_host(), earlier)
        if np.allclose(moved, earlier, rtol=1e-12, atol=0):
            break
        x[at] = xp.asarray(moved)
        values, gradients = values.astype(float), gradients.astype(float)
        values[at], gradients[at] = (each[at] for each in objective(x))
    return x, values, gradients


def _further_inside(region: Region, x: Floats) -> Floats:
    """Move x halfway to the projection of a point that lies inward from all that x is on."""
    (row_lower, row_upper, lower, upper), A = region.bounds(), _products_of(region, len(x))
    activity, slack = A.activity(x), 1e-9 * abs(A).activity(np.abs(x))
    sides = 1.0 * (activity <= row_lower + slack) - (activity >= row_upper - slack)
    norms = np.sqrt(A.squared().activity(np.ones_like(x)))
    size = np.abs(x).max(axis=1, keepdims=True)
    way = (
        1.0 * (x <= lower + 1e-12 * size)
        - (x >= upper - 1e-12 * size)
        + A.pull(sides / (norms + (norms == 0)))
    )
    found = region.project(x + way * np.minimum(DEPTH * (size + (size == 0)), (upper - lower) / 2))
    return np.where(found.solved[:, None], (x + found.x) / 2, x)


def _products_of(region: Region, count: int) -> Products:
    matrix, entries = parts_of(region.polyhedron).matrix, region.own.get("entries")
    if (A := region.own.get("A")) is not None:
        m, n = region.polyhedron.shape
        matrix, entries = (
            Matrix(m, n, *np.divmod(np.arange(m * n), n), np.ones(m * n)),
            A.reshape(*A.shape[:-2], m * n),
        )
    return Products(
        matrix, None if entries is None else np.broadcast_to(entries, (count, len(matrix.values)))
    )
