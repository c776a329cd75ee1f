"""The operators, with their shapes and their batching.

Exported graphs store these schemas, so a new argument goes last, and has a default.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj._pipeline import RequestedOutputs
from gpuproj.torch._arguments import Projected, Solved, leading_shape, own_axes
from gpuproj.torch._calls import common_dtype, run_inward, run_project, run_solve
from gpuproj.torch._handles import handle_of

_TAGS = [torch.Tag.pt2_compliant_tag]

library = torch.library.Library("gpuproj", "DEF")
_PROJECTED = (
    "Tensor problem, int rows, str narrow, Tensor? pattern, Tensor? matrix, Tensor y, "
    "Tensor? row_lower, Tensor? row_upper, Tensor? lower, Tensor? upper, Tensor? start, "
    "Tensor? weights=None, Tensor? metric=None, Tensor? penalty=None, Tensor? usual=None, "
    "Tensor? cost=None, Tensor? factor=None, Tensor? inward=None"
)
library.define(
    f"project({_PROJECTED}) -> (Tensor x, Tensor multipliers, Tensor status, Tensor sides)",
    tags=_TAGS,
)
# It takes a projection's arguments, with x for y, the sides for the start, and the cotangent for
# the cost.
library.define(f"inward({_PROJECTED}) -> Tensor", tags=_TAGS)
# `wanted` has a bit for each result. The others come back with no entries.
library.define(
    "solve_faces(Tensor problem, int rows, int wanted, Tensor? pattern, Tensor? matrix, "
    "Tensor sides, Tensor? y_move, Tensor? force, Tensor? row_move, Tensor? bound_move, "
    "Tensor? weights=None, Tensor? metric=None, Tensor? factor=None) "
    "-> (Tensor weighed_move, Tensor move, Tensor row_force, Tensor bound_force)",
    tags=_TAGS,
)
project, solve = torch.ops.gpuproj.project.default, torch.ops.gpuproj.solve_faces.default
inward = torch.ops.gpuproj.inward.default


def _project(*arguments: Any) -> tuple[Tensor, ...]:
    handle, call = handle_of(arguments[0]), Projected(*arguments)
    requested, mode = (
        RequestedOutputs(True, True, True, call.narrow),
        handle.mode._replace(lends=False),
    )
    found: Any = run_project(handle, call, requested, mode)
    return tuple(found)


def _solve(*arguments: Any) -> tuple[Tensor, ...]:
    found = run_solve(handle_of(arguments[0]), call := Solved(*arguments))
    return tuple(_forces_like(call, 0) if each is None else each for each in found)


def _inward(*arguments: Any) -> Tensor:
    return run_inward(handle_of(arguments[0]), Projected(*arguments))


def _forces_like(call: Solved, width: int) -> Tensor:
    dtype = common_dtype((call.y_move, call.force, call.row_move, call.bound_move))
    found: Tensor = call.sides.new_empty((*leading_shape(call), width), dtype=dtype)
    return found


def _project_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    call = Projected(*arguments)
    y, leading, m, n = call.y, leading_shape(call), call.rows, call.y.shape[-1]
    status, sides = (y.new_empty((*leading, *last), dtype=torch.int8) for last in ((), (m + n,)))
    return y.new_empty((*leading, n)), y.new_empty((*leading, m)), status, sides


def _solve_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    call = Solved(*arguments)
    m, n = call.rows, call.sides.shape[-1] - call.rows
    return tuple(
        _forces_like(call, width if call.wanted >> k & 1 else 0)
        for k, width in enumerate((n, n, m, n))
    )


def _batched(
    operator: Any, named: Any, info: Any, axes: Sequence[int | None], *arguments: Any
) -> tuple[Any, Any]:
    """Run an operator under `vmap`, with the mapped axis as the first of the leading ones."""
    call, mapped = named(*arguments), named(*axes)
    tensors, ranks = {}, {}
    for name, own in own_axes(call).items():
        each, axis = getattr(call, name), getattr(mapped, name)
        tensors[name] = each[None] if axis is None else each.movedim(axis, 0)
        ranks[name] = tensors[name].dim() - own
    for name, rank in ranks.items():
        tensors[name] = tensors[name][(slice(None), *[None] * (max(ranks.values()) - rank))]
    leader = "y" if named is Projected else "sides"
    tensors[leader] = tensors[leader].expand(info.batch_size, *tensors[leader].shape[1:])
    return operator(*call._replace(**tensors)), 0 if operator is inward else (0, 0, 0, 0)


for _operator, _named, _run, _shapes in (
    (project, Projected, _project, _project_shapes),
    (solve, Solved, _solve, _solve_shapes),
    (inward, Projected, _inward, lambda *arguments: _project_shapes(*arguments)[0]),
):
    library.impl(_operator, _run, "CompositeExplicitAutograd")
    torch.library.register_fake(_operator, _shapes, lib=library)
    torch.library.register_vmap(
        _operator, functools.partial(_batched, _operator, _named), lib=library
    )
