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
from gpuproj._call.batch import Batch
from gpuproj._call.result import Result, given_with, is_all_solved, is_queued, norm_of
from gpuproj._call.terms import NORMS
from gpuproj._cuda.callers import USUAL, Caller, Manner, caller_for
from gpuproj._cuda.faces import FORCES, MOVES
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.handover import Handing, handed_for
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.runtime import as_array_of, described
from gpuproj._derivatives.faces import LOST, Moves, find_sides
from gpuproj._derivatives.vjp import Gradients, by_side
from gpuproj._model.bounds import Bounds
from gpuproj._model.labels import in_order
from gpuproj._model.matrix import Products
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.engines import AnyEngine
from gpuproj._pipeline.request import as_arguments_of
from gpuproj._prepare.reduction import Model

_MATRICES = "A", "entries"
Own = Mapping[str, AnyArray]  # a call's matrix and its norm, as far as it has them


def solve_faces(
    core: Core,
    sides: AnyArray,
    moves: Sequence[AnyArray],
    own: Own,
    wanted: Sequence[bool],
    manner: Manner = USUAL,
) -> list[AnyArray]:
    """The system of kernels/cpu/faces/faces.h, with the metric W folded in symmetrically.

    `moves` are a change in y, which acts as the force W times it, a force, and changes in the held
    bounds of the rows and of the variables. None stands for zeros. The results are W times the move
    of x, that move, and the forces on those two kinds of bound. All arrays broadcast.
    """
    if all(each is None or type(each) is np.ndarray for each in (sides, *own.values(), *moves)):
        return _solve(core, sides, moves, own, wanted, None)
    named = zip(("sides", *MOVES), (sides, *moves), strict=True)
    given = {name: each for name, each in named if each is not None} | dict(own)
    if gpu := core.gpu_for(sides, own, is_backward=True):
        with caller_for(gpu, sides, manner) as caller:
            found = zip(FORCES, _solve_on(core, caller, given, wanted), strict=True)
            return [each if each is None else caller.adopt(name, each) for name, each in found]
    convert = converter_to(sides)
    forces = _solve_named(core, as_arguments_of(np, given), wanted, None)
    return [each if each is None else convert(each) for each in forces]


def vector_jacobian(core: Core, result: Result, cotangent: AnyArray) -> Gradients:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
    if frames.column_order(result.x, core.parts):
        raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
    if (norm := norm_of(result, core.polyhedron)) and given_with(result).keys().isdisjoint(NORMS):
        core = core.in_norm(norm)
    cotangent = in_order("cotangent", cotangent, core.parts.variable_names)
    if gpu := core.gpu_for(result.x, given_with(result), is_backward=True):
        with caller_for(gpu, result.x, Manner(waits=not is_queued(result))) as caller:
            found = _gradients(core, result, as_array_of(gpu.cupy, "cotangent", cotangent), gpu)
            parts = {name: caller.adopt(name, each) for name, each in found.items()}
            if caller.waits:
                caller.stream.synchronize()  # a call's results are complete when it returns
    else:
        found = _gradients(core, result, as_array_of(np, "cotangent", cotangent), None)
        convert = converter_to(result.x)
        parts = {name: convert(each) for name, each in found.items()}
    gradients = Gradients(*map(parts.pop, ("y", *Bounds._fields)))
    vars(gradients).update(parts)
    return gradients


def _solve_on(core: Core, caller: Caller, given: Own, wanted: Sequence[bool]) -> list[AnyArray]:
    """`given` has the sides, the moves and the call's own. The forces may be CuPy's."""
    gpu = caller.gpu
    if core.brings_helpers(given):
        given = {**given, "weights": gpu.constant(core.weights)}
    if "metric" not in given:
        addresses, layouts, _copies = described(caller, given)
        if plan := core.plans.faces(gpu, layouts, wanted):
            return plan.solve(
                caller,
                addresses,
                lambda: as_arguments_of(gpu.cupy, given),
                lambda own: _solve_named(core, own, wanted, None),
            )
    return _solve_named(core, as_arguments_of(gpu.cupy, given), wanted, gpu)


def _solve_named(core: Core, given: Own, wanted: Sequence[bool], gpu: Gpu | None) -> list[AnyArray]:
    own = {name: given[name] for name in (*_MATRICES, *NORMS) if name in given}
    return _solve(core, given["sides"], list(map(given.get, MOVES)), own, wanted, gpu)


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


def _gradients(core: Core, result: Result, force: AnyArray, gpu: Gpu | None) -> dict[str, AnyArray]:
    m = core.polyhedron.shape[0]
    model, answers = answers_of(core, result, xp := gpu.cupy if gpu else np)
    x = answers.given["Y"]
    if gpu:
        sides = handed_for(Caller(gpu), model, answers, Handing())["sides"]
    else:
        sides = find_sides(model, answers).reshape(*answers.shape, m + answers.n)
    if force.shape != x.shape:
        raise ValueError(f"cotangent must have x's shape, {x.shape}, but it has {force.shape}")
    if force.dtype.kind != "f" or force.dtype.itemsize < x.dtype.itemsize:
        force = force.astype(x.dtype)
    given = as_arguments_of(xp, given_with(result))
    own = {name: given[name] for name in (*_MATRICES, *NORMS) if name in given}
    system = {"sides": sides, "force": force} | own
    wanted = True, bool(own) or "penalty" in given, True, True
    by_y, move, by_row, by_bound = (
        _solve_on(core, Caller(gpu), system, wanted)
        if gpu
        else _solve_named(core, system, wanted, None)
    )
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
        rows, columns = (np.s_[..., constant(xp, each)] for each in (pattern.rows, pattern.columns))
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


def answers_of(core: Core, result: Result, xp: Any) -> tuple[Model, Batch]:
    """The batch has x for "Y", the multipliers for "warm_start", and the bounds that they met."""
    own = given_with(result).items()
    given = {name: each for name, each in own if name in (*Bounds._fields, "penalty")}
    given = as_arguments_of(xp, {"Y": result.x, "warm_start": result.multipliers} | given)
    model = core.engines.usual(given["Y"].shape).model
    if (given["warm_start"].shape[-1], given["Y"].shape[-1]) != (model.matrix.m, model.matrix.n):
        raise ValueError("result comes from a polyhedron of another shape")
    return model, Batch(model.matrix, model.bounds, given, xp)
