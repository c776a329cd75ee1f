"""A projector's derivatives, on arrays of any library: for `vjp`, and for the layers' operators.

Every derivative, of any order, is a solve of the symmetric system in `solve_faces`, plus products
with the matrix.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import Answered
from gpuproj._call.arguments import FACE_DATA, LIMITS
from gpuproj._call.batch import Batch
from gpuproj._call.result import Result, given_with
from gpuproj._cuda.callers import USUAL, Caller, CallMode, caller_for
from gpuproj._cuda.faces import FORCES, MOVES
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.runtime import as_array_of, described
from gpuproj._derivatives.faces import Moves
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.low_rank import Lifted
from gpuproj._pipeline.request import as_arguments_of
from gpuproj._prepare.reduction import Model

Own = Mapping[str, AnyArray]  # a call's matrix and its norm, as far as it has them


def solve_faces(
    core: Core,
    sides: AnyArray,
    moves: Sequence[AnyArray],
    own: Own,
    wanted: Sequence[bool],
    mode: CallMode = USUAL,
) -> list[AnyArray]:
    """Solve the system of kernels/cpu/faces/faces.h, with the metric W folded in symmetrically.

    `moves` are a change in y, which acts as the force W times it, a force, and changes in the held
    bounds of the rows and of the variables. None stands for zeros. The results are W times the move
    of x, that move, and the forces on those two kinds of bound. All arrays broadcast.
    """
    if all(each is None or type(each) is np.ndarray for each in (sides, *own.values(), *moves)):
        return _solve(core, sides, moves, own, wanted, None)
    named = zip(("sides", *MOVES), (sides, *moves), strict=True)
    given = {name: each for name, each in named if each is not None} | dict(own)
    if gpu := core.gpu_for(sides, own, is_backward=True):
        with caller_for(gpu, sides, mode) as caller:
            found = zip(FORCES, solve_on_device(core, caller, given, wanted), strict=True)
            return [each if each is None else caller.adopt(name, each) for name, each in found]
    convert = converter_to(sides)
    forces = solve_named(core, as_arguments_of(np, given), wanted, None)
    return [each if each is None else convert(each) for each in forces]


def solve_on_device(
    core: Core, caller: Caller, given: Own, wanted: Sequence[bool]
) -> list[AnyArray]:
    """Solve face systems on a GPU, given the sides, the moves and the call's own arrays.

    The forces may be CuPy's.
    """
    gpu = caller.gpu
    if "metric" not in given and not core.low_ranks.applies_to(given):
        addresses, layouts, _copies = described(caller, given)
        if plan := core.engines.face_plan(gpu, layouts, wanted):
            return plan.solve(
                caller,
                addresses,
                lambda: as_arguments_of(gpu.cupy, given),
                lambda own: solve_named(core, own, wanted, None),
            )
    return solve_named(core, as_arguments_of(gpu.cupy, given), wanted, gpu)


def solve_named(core: Core, given: Own, wanted: Sequence[bool], gpu: Gpu | None) -> list[AnyArray]:
    own = {name: given[name] for name in FACE_DATA if name in given}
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
    if core.low_ranks.applies_to(own):

        def solve(lifted: Core, given: Own, asked: Sequence[bool]) -> list[AnyArray]:
            if gpu:
                return solve_on_device(lifted, Caller(gpu), given, asked)
            return solve_named(lifted, given, asked, None)

        return Lifted(core.low_ranks, own, (*leading, n), gpu).solve_faces(
            sides, moves, wanted, solve
        )
    batch = entries = None
    if own:
        engine, batch = batch_for_faces(core, (*leading, n), own, xp)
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
    by_y: AnyArray = system.weigh(move, gpu) if wanted[0] else None
    if wanted[0] and wanted[1] and by_y is move:
        by_y = by_y.copy()
    found = [by_y, move if wanted[1] else None, row_force, bound_force]
    if len(leading) == 1:
        return found
    return [None if each is None else each.reshape(*leading, each.shape[1]) for each in found]


def weighed(core: Core, moves: AnyArray, own: Own, gpu: Gpu | None) -> AnyArray:
    """Multiply moves of the batch's whole shape by the norm."""
    if core.low_ranks.applies_to(own):
        return Lifted(core.low_ranks, own, moves.shape, gpu).weigh(moves)
    engine, batch = batch_for_faces(core, moves.shape, own, gpu.cupy if gpu else np)
    flat = moves.reshape(batch.count, batch.n)
    if gpu and "weights" in own:
        return (moves * own["weights"]).astype(moves.dtype)
    return engine.faces_for(batch, gpu).weigh(flat, gpu).reshape(moves.shape)


def batch_for_faces(core: Core, shape: tuple[int, ...], own: Own, xp: Any) -> tuple[Engine, Batch]:
    return core.engines.batch_of({"Y": xp.broadcast_to(xp.empty(1), shape), **own}, xp)


def answered_by(core: Core, result: Result, xp: Any) -> tuple[Model, Answered]:
    """Return a result's answers as arrays of `xp`, with the limits that they met."""
    limits = {name: each for name, each in given_with(result).items() if name in LIMITS}
    x, multipliers = (
        as_array_of(xp, "x", result.x),
        as_array_of(xp, "multipliers", result.multipliers),
    )
    model = core.engines.usual(x.shape).model
    if (multipliers.shape[-1], x.shape[-1]) != (model.matrix.m, model.matrix.n):
        raise ValueError("result comes from a polyhedron of another shape")
    # A batch takes its shape and its dtype from its points, and x has the same.
    batch = Batch(model.matrix, model.bounds, {"Y": x} | as_arguments_of(xp, limits), xp)
    return model, Answered(
        x.reshape(batch.count, batch.n), multipliers.reshape(batch.count, batch.m), batch
    )
