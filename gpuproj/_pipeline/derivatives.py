"""A projector's derivatives, on arrays of any library: for `vjp`, and for the layers' operators.

Every derivative, of any order, is a solve of the symmetric system in `solve_faces`, plus products
with the matrix.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.types import AnyArray
from gpuproj._call import frames
from gpuproj._call.answers import narrow_within
from gpuproj._call.batch import Batch
from gpuproj._call.result import Result, given_with
from gpuproj._derivatives.faces import LOST, Moves, find_sides
from gpuproj._derivatives.vjp import Gradients, by_side
from gpuproj._model.bounds import Bounds
from gpuproj._pipeline.core import Core
from gpuproj._prepare.reduction import Model


def sides_of(core: Core, result: Result) -> AnyArray:
    """The face of each answer: the sides of its rows, then those of its variables."""
    return converter_to(result.x)(_host_sides(core, result))


def narrowed(core: Core, result: Result, name: str) -> AnyArray:
    """A float32 x, rounded within its bounds to the values of "float16" or "bfloat16"."""
    x = real_array("x", result.x)
    bounds = _model_for(core, x.shape).bounds._replace(**_own_bounds(result))
    return converter_to(result.x)(narrow_within(x, bounds, name, np))


def solve_faces(
    core: Core,
    sides: AnyArray,
    moves: Sequence[AnyArray],
    A: AnyArray,
    entries: AnyArray,
    wanted: Sequence[bool],
) -> list[AnyArray]:
    """The system of kernels/cpu/faces.h, with the metric W folded in so that it stays symmetric.

    `moves` are a change in y, which acts as the force W times it, a force, and changes in the held
    bounds of the rows and of the variables. None stands for zeros. The results are W times the move
    of x, that move, and the forces on those two kinds of bound. All arrays broadcast.
    """
    convert, sides = converter_to(sides), real_array("sides", sides)
    m = core.polyhedron.shape[0]
    n, parts = (
        sides.shape[-1] - m,
        [None if each is None else real_array("move", each) for each in moves],
    )
    matrix = {
        name: real_array(name, each)
        for name, each in (("A", A), ("entries", entries))
        if each is not None
    }
    leading = np.broadcast_shapes(
        *(each.shape[:-1] for each in (sides, *parts) if each is not None)
    )
    engine, batch = core.batch_of({"Y": np.broadcast_to(0.0, (*leading, n))} | matrix, np)

    def flat(array: AnyArray, width: int) -> AnyArray:
        if array is None:
            return None
        return np.broadcast_to(array, (*batch.shape, width)).reshape(batch.count, width)

    system, (y_move, force, *others) = engine.face_system, map(flat, parts, (n, n, m, n))
    if y_move is not None:
        force = system.weigh(y_move) if force is None else force + system.weigh(y_move)
    own = batch.rows("entries", slice(0, batch.count)) if "entries" in batch.given else None
    asked = wanted[0] or wanted[1], wanted[2], wanted[3]
    move, *forces = system.solve(
        flat(sides, m + n), Moves(force, *others), own, asked, core.threads()
    )
    weighed: AnyArray = system.weigh(move) if wanted[0] else None
    found: tuple[AnyArray, ...] = (
        weighed.copy() if weighed is move is not None and wanted[1] else weighed,
        move,
        *forces,
    )
    return [
        convert(each.reshape(*batch.shape, each.shape[1])) if is_wanted else None
        for each, is_wanted in zip(found, wanted, strict=True)
    ]


def vector_jacobian(core: Core, result: Result, cotangent: AnyArray) -> Gradients:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
    if frames.column_order(result.x, core.parts.variable_names):
        raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
    sides, x, m = _host_sides(core, result), real_array("x", result.x), core.polyhedron.shape[0]
    force = real_array("cotangent", cotangent)
    if force.shape != x.shape:
        raise ValueError(f"cotangent must have x's shape, {x.shape}, but it has {force.shape}")
    force = (
        force if force.dtype.kind == "f" and force.itemsize >= x.itemsize else force.astype(x.dtype)
    )
    A, entries = map(given_with(result).get, ("A", "entries"))
    has_matrix = A is not None or entries is not None
    by_y, move, by_row, by_bound = solve_faces(
        core, sides, (None, force, None, None), A, entries, (True, has_matrix, True, True)
    )
    of_matrix = {}
    if has_matrix:
        multipliers, matrix = real_array("multipliers", result.multipliers), core.parts.matrix
        rows, columns = (
            (np.s_[..., :, None], np.s_[..., None, :])
            if entries is None
            else (np.s_[..., matrix.rows], np.s_[..., matrix.columns])
        )
        of_matrix["A" if entries is None else "entries"] = (
            multipliers[rows] * move[columns] - by_row[rows] * x[columns]
        )
    parts = [
        by_y,
        *by_side(by_row, sides[..., :m]),
        *by_side(by_bound, sides[..., m:]),
        *of_matrix.values(),
    ]
    if (is_lost := sides[..., -1] == LOST).any():
        for part in parts:
            part[is_lost] = np.nan
    convert = converter_to(result.x)
    parts = [convert(part.astype(x.dtype, copy=False)) for part in parts]
    gradients = Gradients(*parts[:5])
    vars(gradients).update(zip(of_matrix, parts[5:], strict=True))
    return gradients


def _model_for(core: Core, shape: tuple[int, ...]) -> Model:
    return core.engines.usual(shape).model


def _own_bounds(result: Result) -> dict[str, Any]:
    return {
        name: real_array(name, side)
        for name, side in given_with(result).items()
        if name in Bounds._fields
    }


def _host_sides(core: Core, result: Result) -> AnyArray:
    x, multipliers = real_array("x", result.x), real_array("multipliers", result.multipliers)
    model = _model_for(core, x.shape)
    if (multipliers.shape[-1], x.shape[-1]) != (model.matrix.m, model.matrix.n):
        raise ValueError("result comes from a polyhedron of another shape")
    answers = Batch(
        model.matrix, model.bounds, {"Y": x, "warm_start": multipliers} | _own_bounds(result)
    )
    sides = find_sides(model, answers)
    return sides.reshape(*answers.shape, sides.shape[1])
