"""The product of a cotangent with the Jacobian of a projection."""

from dataclasses import dataclass

import numpy as np

from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result, given_with
from gpuproj._derivatives.faces import FaceSystem, Sides, find_sides
from gpuproj._model.bounds import with_infinities
from gpuproj._model.polyhedron import Polyhedron, parts_of


@public()
@dataclass(frozen=True, eq=False)
class Gradients:
    """With respect to y and to each bound. All have the batch's leading shape."""

    y: AnyArray
    row_lower: AnyArray
    row_upper: AnyArray
    lower: AnyArray
    upper: AnyArray


def sides_of(P: Polyhedron, result: Result) -> Sides:
    own = {
        name: with_infinities(real_array(name, side)) for name, side in given_with(result).items()
    }
    x, multipliers = real_array("x", result.x), real_array("multipliers", result.multipliers)
    if (multipliers.shape[-1], x.shape[-1]) != P.shape:
        raise ValueError("result comes from a polyhedron of another shape")
    return find_sides(x, multipliers, parts_of(P).bounds._replace(**own))


def vector_jacobian(
    system: FaceSystem, sides: Sides, x: AnyArray, cotangent: AnyArray
) -> Gradients:
    force, host_x = real_array("cotangent", cotangent), real_array("x", x)
    if force.shape != host_x.shape:
        raise ValueError(f"cotangent must have x's shape, {host_x.shape}, but it has {force.shape}")
    leading = force.shape[:-1]
    force = force.reshape(-1, force.shape[-1]).astype(float)
    rows, columns = (side.reshape(len(force), side.shape[-1]) for side in sides)
    is_bad = ~np.isfinite(force + host_x.reshape(force.shape)).all(axis=1)
    force[is_bad] = 0
    moves, by_row, by_bound = system.solve(Sides(rows, columns), force, np.zeros(1), np.zeros(1))
    parts = [system.weights * moves]
    for gradient, side in ((by_row, rows), (by_bound, columns)):
        parts += [np.where(side > 0, gradient, 0), np.where(side < 0, gradient, 0)]
    convert = converter_to(x)
    for part in parts:
        part[is_bad] = np.nan
    return Gradients(
        *(convert(p.astype(host_x.dtype).reshape(*leading, p.shape[1])) for p in parts)
    )
