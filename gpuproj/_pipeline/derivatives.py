"""A projector's derivatives, on arrays of any library: for `vjp`, and for the layers' operators.

Every derivative, of any order, is a solve of the symmetric system in `solve_faces`, plus products
with the matrix.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.arrays import converter_to
from gpuproj._base.types import AnyArray
from gpuproj._call import frames
from gpuproj._call.answers import narrow_within
from gpuproj._call.batch import Batch
from gpuproj._call.packed import sides_in
from gpuproj._call.result import Result, given_with, is_all_solved, lazy_result
from gpuproj._call.terms import NORMS
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.runtime import as_array_of, gpu_holding, library_on
from gpuproj._derivatives.faces import LOST, Moves, find_sides
from gpuproj._derivatives.vjp import Gradients, by_side
from gpuproj._model.bounds import Bounds
from gpuproj._model.labels import in_order
from gpuproj._model.matrix import Products
from gpuproj._pipeline.core import Core, as_argument_of
from gpuproj._pipeline.engines import AnyEngine
from gpuproj._prepare.reduction import Model

_MOVES, _MATRICES = ("y_move", "force", "row_move", "bound_move"), ("A", "entries")
Own = Mapping[str, AnyArray]  # a call's matrix and its norm, as far as it has them


def project_with_sides(
    core: Core, y: AnyArray, start: AnyArray, own: tuple[AnyArray, ...]
) -> tuple[Result, AnyArray]:
    """With the face of each answer: the sides of its rows, then those of its variables."""
    packed = core.prepared.run(y, own, start, None, True)
    if packed and not packed[0]:
        return lazy_result(packed, y, own), sides_in(packed)
    result = core.project_after(packed, y, start, None, False, own, {})
    with library_on(gpu := _gpu_for(core, result.x)) as xp:
        return result, converter_to(result.x)(_sides(core, result, gpu, xp))


def narrowed(core: Core, result: Result, name: str) -> AnyArray:
    """A float32 x, rounded within its bounds to the values of "float16" or "bfloat16"."""
    with library_on(gpu := _gpu_for(core, result.x)) as xp:
        x = as_array_of(xp, "x", result.x)
        model = _model_for(core, x.shape)
        usual = gpu.kept(model, DeviceModel, model).bounds if gpu else model.bounds
        bounds = usual._replace(**_own_bounds(result, xp))
        return converter_to(result.x)(narrow_within(x, bounds, name, xp))


def solve_faces(
    core: Core,
    sides: AnyArray,
    moves: Sequence[AnyArray],
    own: Own,
    wanted: Sequence[bool],
) -> list[AnyArray]:
    """The system of kernels/cpu/faces/faces.h, with the metric W folded in symmetrically.

    `moves` are a change in y, which acts as the force W times it, a force, and changes in the held
    bounds of the rows and of the variables. None stands for zeros. The results are W times the move
    of x, that move, and the forces on those two kinds of bound. All arrays broadcast.
    """
    if all(each is None or type(each) is np.ndarray for each in (sides, *own.values(), *moves)):
        return _solve(core, sides, moves, own, wanted, None)
    convert = converter_to(sides)
    with library_on(gpu := _gpu_for(core, sides)) as xp:
        sides, *moves = (
            None if each is None else as_array_of(xp, name, each)
            for name, each in zip(("sides", *_MOVES), (sides, *moves), strict=True)
        )
        own = {name: as_array_of(xp, name, each) for name, each in own.items()}
        found = _solve(core, sides, moves, own, wanted, gpu)
        return [each if each is None else convert(each) for each in found]


def vector_jacobian(core: Core, result: Result, cotangent: AnyArray) -> Gradients:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
    if frames.column_order(result.x, core.parts):
        raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
    cotangent = in_order("cotangent", cotangent, core.parts.variable_names)
    with library_on(gpu := _gpu_for(core, result.x)) as xp:
        parts = _gradients(core, result, as_array_of(xp, "cotangent", cotangent), gpu, xp)
        if gpu:
            gpu.stream().synchronize()  # a call's results are complete when it returns
        convert = converter_to(result.x)
        gradients = Gradients(*(convert(parts.pop(name)) for name in ("y", *Bounds._fields)))
        vars(gradients).update((name, convert(part)) for name, part in parts.items())
        return gradients


def _solve(
    core: Core,
    sides: AnyArray,
    moves: Sequence[AnyArray],
    own: Own,
    wanted: Sequence[bool],
    gpu: Gpu | None,
) -> list[AnyArray]:
    xp, m = gpu.cupy if gpu else np, core.parts.matrix.m
    leading, n = sides.shape[:-1], sides.shape[-1] - m
    for each in moves:
        if each is not None and each.shape[:-1] != leading:
            leading = np.broadcast_shapes(leading, each.shape[:-1])
    batch = entries = None
    if own or core.has_helpers:
        engine, batch = _batch_of(core, (*leading, n), own, xp)
        leading, entries = batch.shape, batch.table("entries")
    else:
        engine = core.engines.usual((n,))

    def flat(array: AnyArray, width: int) -> AnyArray:
        if array is None:
            return None
        if array.shape != (*leading, width):
            array = xp.broadcast_to(array, (*leading, width))
        return array if len(leading) == 1 else array.reshape(math.prod(leading), width)

    system = engine.faces_for(batch, gpu)
    y_move, force, row_move, bound_move = map(flat, moves, (n, n, m, n))
    if y_move is not None:
        force = system.weigh(y_move, gpu) if force is None else force + system.weigh(y_move, gpu)
    asked = wanted[0] or wanted[1], wanted[2], wanted[3]
    move, row_force, bound_force = system.solve(
        flat(sides, m + n), Moves(force, row_move, bound_move), entries, asked, core.workers, gpu
    )
    weighed: AnyArray = system.weigh(move, gpu) if wanted[0] else None
    if wanted[0] and wanted[1] and weighed is move:
        weighed = weighed.copy()
    found = [weighed, move if wanted[1] else None, row_force, bound_force]
    if len(leading) == 1:
        return found
    return [None if each is None else each.reshape(*leading, each.shape[1]) for each in found]


def _gradients(
    core: Core, result: Result, force: AnyArray, gpu: Gpu | None, xp: Any
) -> dict[str, AnyArray]:
    sides, x, m = (
        _sides(core, result, gpu, xp),
        as_array_of(xp, "x", result.x),
        core.polyhedron.shape[0],
    )
    if force.shape != x.shape:
        raise ValueError(f"cotangent must have x's shape, {x.shape}, but it has {force.shape}")
    if force.dtype.kind != "f" or force.dtype.itemsize < x.dtype.itemsize:
        force = force.astype(x.dtype)
    given = {name: as_argument_of(xp, name, each) for name, each in given_with(result).items()}
    own = {name: given[name] for name in (*_MATRICES, *NORMS) if name in given}
    moves, wanted = (None, force, None, None), (True, bool(own) or "penalty" in given, True, True)
    by_y, move, by_row, by_bound = _solve(core, sides, moves, own, wanted, gpu)
    parts = {"y": by_y}
    if wanted[1]:
        multipliers = as_array_of(xp, "multipliers", result.multipliers)
        with np.errstate(all="ignore"):
            parts |= _of_matrix(core, given, x, multipliers, move, by_row, xp)
            parts |= _of_norm(given, x, move)
            if "penalty" in given:
                # A row that pulls and is not held has spent its penalty.
                signs = xp.where(
                    sides[..., :m] == 0, 1.0 * (multipliers > 0) - (multipliers < 0), 0
                )
                parts["penalty"] = signs * _activity(core, own, move, gpu, xp)
    of_bounds = *by_side(by_row, sides[..., :m]), *by_side(by_bound, sides[..., m:])
    parts |= zip(Bounds._fields, of_bounds, strict=True)
    if not is_all_solved(result):
        is_lost = sides[..., -1] == LOST
        for name, part in parts.items():
            axes = (1,) * (part.ndim - x.ndim + 1)
            parts[name] = xp.where(is_lost.reshape(*x.shape[:-1], *axes), np.nan, part)
    return {name: part.astype(x.dtype, copy=False) for name, part in parts.items()}


def _of_matrix(
    core: Core,
    given: Own,
    x: AnyArray,
    multipliers: AnyArray,
    move: AnyArray,
    by_row: AnyArray,
    xp: Any,
) -> dict[str, AnyArray]:
    rows: Any
    columns: Any
    if "A" in given:
        name, rows, columns = "A", np.s_[..., :, None], np.s_[..., None, :]
    elif "entries" in given:
        name, pattern = "entries", core.parts.matrix
        rows, columns = (np.s_[..., xp.asarray(each)] for each in (pattern.rows, pattern.columns))
    else:
        return {}
    return {name: multipliers[rows] * move[columns] - by_row[rows] * x[columns]}


def _of_norm(given: Own, x: AnyArray, move: AnyArray) -> dict[str, AnyArray]:
    if "weights" in given:
        return {"weights": move * (given["Y"] - x)}
    if "metric" not in given or sp.issparse(given["metric"]):
        return {}
    half = 0.5 * (given["Y"] - x)
    return {
        "metric": move[..., :, None] * half[..., None, :] + half[..., :, None] * move[..., None, :]
    }


def _activity(core: Core, own: Own, move: AnyArray, gpu: Gpu | None, xp: Any) -> AnyArray:
    engine, batch = _batch_of(core, move.shape, own, xp)
    model, entries, flat = engine.model, batch.table("entries"), move.reshape(batch.count, batch.n)
    if gpu:
        found = gpu.kept(model, DeviceModel, model).matrix.activity(flat, entries)
    else:
        found = Products(model.matrix, entries).activity(flat)
    return found.reshape(*batch.shape, batch.m)


def _batch_of(core: Core, shape: tuple[int, ...], own: Own, xp: Any) -> tuple[AnyEngine, Batch]:
    return core.batch_of({"Y": xp.broadcast_to(xp.empty(1), shape), **own}, xp)


def _gpu_for(core: Core, array: AnyArray) -> Gpu | None:
    return core.choice.gpu_for(gpu_holding(array))


def _model_for(core: Core, shape: tuple[int, ...]) -> Model:
    return core.engines.usual(shape).model


def _own_bounds(result: Result, xp: Any, *others: str) -> dict[str, Any]:
    return {
        name: as_array_of(xp, name, side)
        for name, side in given_with(result).items()
        if name in (*Bounds._fields, *others)
    }


def _sides(core: Core, result: Result, gpu: Gpu | None, xp: Any) -> AnyArray:
    x, multipliers = (as_array_of(xp, name, getattr(result, name)) for name in ("x", "multipliers"))
    model = _model_for(core, x.shape)
    if (multipliers.shape[-1], x.shape[-1]) != (model.matrix.m, model.matrix.n):
        raise ValueError("result comes from a polyhedron of another shape")
    given = {"Y": x, "warm_start": multipliers} | _own_bounds(result, xp, "penalty")
    answers = Batch(model.matrix, model.bounds, given, xp)
    sides = find_sides(model, answers, gpu)
    return sides.reshape(*answers.shape, sides.shape[1])
