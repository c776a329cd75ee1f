"""`Projector.vjp`: the backward rule on arrays of NumPy or CuPy, with a row for each point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.arrays import converter_to
from gpuproj._base.types import AnyArray
from gpuproj._call import frames
from gpuproj._call.arguments import FACE_DATA, MATRICES, NORMS, TERMS
from gpuproj._call.result import Result, given_with, is_all_solved, is_queued, norm_of
from gpuproj._cuda.callers import Caller, CallMode, caller_for
from gpuproj._cuda.faces import MOVES
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.handover import RequestedOutputs, layer_outputs_for
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.runtime import as_array_of, described
from gpuproj._derivatives import rules
from gpuproj._derivatives.faces import LOST, find_sides
from gpuproj._derivatives.vjp import Gradients
from gpuproj._model.bounds import Bounds
from gpuproj._model.labels import in_order
from gpuproj._model.low_rank import LowRank
from gpuproj._model.matrix import Products
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import answered_by, batch_for_faces, solve_named, solve_on_device
from gpuproj._pipeline.inward import on_arrays
from gpuproj._pipeline.request import as_arguments_of


def vector_jacobian(core: Core, result: Result, cotangent: AnyArray, inward: bool) -> Gradients:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
    if frames.column_order(result.x, core.parts):
        raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
    if (norm := norm_of(result, core.polyhedron)) and given_with(result).keys().isdisjoint(NORMS):
        core = core.in_norm(norm)
    cotangent = in_order("cotangent", cotangent, core.parts.variable_names)
    if gpu := core.gpu_for(result.x, given_with(result), is_backward=True):
        with caller_for(gpu, result.x, CallMode(waits=not is_queued(result))) as caller:
            found = _gradients(
                core, result, as_array_of(gpu.cupy, "cotangent", cotangent), gpu, inward
            )
            parts = {name: caller.adopt(name, each) for name, each in found.items()}
            if caller.waits:
                caller.stream.synchronize()  # a call's results are complete when it returns
    else:
        found = _gradients(core, result, as_array_of(np, "cotangent", cotangent), None, inward)
        convert = converter_to(result.x)
        parts = {name: convert(each) for name, each in found.items()}
    if "factor" in parts:
        parts["metric"] = LowRank(parts.pop("weights"), parts.pop("factor"))
    gradients = Gradients(*map(parts.pop, ("y", *Bounds._fields)))
    vars(gradients).update(parts)
    return gradients


def _gradients(
    core: Core, result: Result, force: AnyArray, gpu: Gpu | None, inward: bool
) -> dict[str, AnyArray]:
    model, answered = answered_by(core, result, xp := gpu.cupy if gpu else np)
    leading = answered.limits.shape
    x, multipliers = (each.reshape(*leading, each.shape[1]) for each in answered[:2])
    if force.shape != x.shape:
        raise ValueError(f"cotangent must have x's shape, {x.shape}, but it has {force.shape}")
    if force.dtype.kind != "f" or force.dtype.itemsize < x.dtype.itemsize:
        force = force.astype(x.dtype)
    if gpu:
        sides = layer_outputs_for(Caller(gpu), model, answered, RequestedOutputs())["sides"]
    else:
        sides = find_sides(model, answered)
    given = as_arguments_of(xp, given_with(result))
    if (
        gpu
        and given.keys().isdisjoint(TERMS + MATRICES)
        and not (core.low_ranks.own or inward)
        and (fused := _in_one_launch(core, gpu, sides, force))
    ):
        return {name: part.astype(x.dtype, copy=False) for name, part in fused.items()}
    face = _ArrayFace(core, given, sides, gpu)
    needs = rules.Named(dict.fromkeys(("y", *Bounds._fields), True))
    needs.update(
        {
            "matrix" if name in MATRICES else name: not sp.issparse(each)
            for name, each in given.items()
        }
    )
    with np.errstate(all="ignore"):
        if needs.matrix and not needs.penalty:  # its gradient is large, and has x's dtype
            multipliers = multipliers.astype(x.dtype, copy=False)
        parts = rules.project_backward(face, x, multipliers, force, None, needs)
    if inward:
        parts["y"] = on_arrays(core, given | {"x": x, "sides": sides, "force": force}, gpu)
    for name in given.keys() & MATRICES:
        parts[name] = parts.pop("matrix")
    if not is_all_solved(result):
        is_lost = sides[..., -1] == LOST
        for name in parts.keys() - MATRICES:  # those have the NaN of x
            part = parts[name]
            axes = (1,) * (part.ndim - x.ndim + 1)
            parts[name] = xp.where(is_lost.reshape(*leading, *axes), np.nan, part)
    return {name: part.astype(x.dtype, copy=False) for name, part in parts.items()}


def _in_one_launch(core: Core, gpu: Gpu, sides: AnyArray, force: AnyArray) -> dict[str, AnyArray]:
    """Let the face's kernel write the gradients for y and the bounds, or return none of them."""
    caller, given, m = Caller(gpu), {"sides": sides, "force": force}, core.parts.matrix.m
    addresses, layouts, _copies = described(caller, given)
    wanted = True, False, True, True
    if not (plan := core.engines.face_plan(gpu, layouts, (*wanted, True, True))):
        return {}

    def on_host(left: dict[str, AnyArray]) -> list[AnyArray]:
        y, move, *forces = solve_named(core, left, wanted, None)
        held = np.split(left["sides"], [m], axis=1)
        split = [f * (s == side) for side in (1, -1) for f, s in zip(forces, held, strict=True)]
        return [y, move, *split]

    y, _, *parts = plan.solve(caller, addresses, lambda: given, on_host)
    return dict(zip(("y", "row_lower", "lower", "row_upper", "upper"), (y, *parts), strict=True))


class _ArrayFace(rules.Face):
    def __init__(
        self, core: Core, given: Mapping[str, AnyArray], sides: AnyArray, gpu: Gpu | None
    ) -> None:
        super().__init__(rules.Named(given, y=given.get("Y")), sides, core.parts.matrix.m)
        self._core, self._gpu, self._xp = core, gpu, gpu.cupy if gpu else np
        self._data = {name: given[name] for name in FACE_DATA if name in given}

    def solve(self, wanted: int, *moves: AnyArray) -> Sequence[AnyArray]:
        named = {name: each for name, each in zip(MOVES, moves, strict=True) if each is not None}
        system, wanted = (
            {"sides": self.sides, **named, **self._data},
            wanted | rules.MOVE * bool(self._data),
        )
        asked = [bool(wanted >> k & 1) for k in range(len(MOVES))]
        if self._gpu:
            return solve_on_device(self._core, Caller(self._gpu), system, asked)
        return solve_named(self._core, system, asked, None)

    def where(self, condition: AnyArray, yes: AnyArray, no: AnyArray) -> AnyArray:
        return self._xp.where(condition, yes, no)

    def products(self, matrix: AnyArray, by_row: AnyArray, by_column: AnyArray) -> tuple[Any, Any]:
        """Give only the second product with the matrix itself, which is all that `vjp` needs."""
        own = {name: each for name, each in self._data.items() if name in MATRICES}
        engine, batch = batch_for_faces(self._core, by_column.shape, own, self._xp)
        model, entries, flat = (
            engine.model,
            batch.table("entries"),
            by_column.reshape(batch.count, batch.n),
        )
        if self._gpu:
            found = self._gpu.kept(model, DeviceModel, model).matrix.activity(flat, entries)
        else:
            found = Products(model.matrix, entries).activity(flat)
        return None, found.reshape(*batch.shape, batch.m)

    def on_matrix(self, by_rows: Sequence[AnyArray], by_columns: Sequence[AnyArray]) -> AnyArray:
        if "A" in self._data:
            return super().on_matrix(by_rows, by_columns)
        (a, b), (c, d), pattern = by_rows, by_columns, self._core.parts.matrix
        rows, columns = (constant(self._xp, each) for each in (pattern.rows, pattern.columns))
        return a[..., rows] * c[..., columns] + b[..., rows] * d[..., columns]

    def cleaned(self, vector: AnyArray) -> AnyArray:
        return vector  # nothing is summed over the points

    def at_side(self, force: AnyArray, sides: AnyArray, side: int) -> AnyArray:
        if not self._gpu and sides.min(initial=0) >= 0:  # on a GPU, to look costs a wait
            return force if side > 0 else np.zeros(force.shape, force.dtype)
        return force * (sides == side)
