"""The two operators, with their shapes and their batching. Exported graphs store these schemas.

`matrix` is a dense A, or with a `pattern` of rows and columns, the entries on that. The leading
axes of all tensors broadcast.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj.torch._calls import (
    Optional,
    common_dtype,
    leading_shape,
    multipliers_of,
    run_project,
    run_solve,
    status_of,
)
from gpuproj.torch._handles import handle_of

# Both wait for the host, which no CUDA graph can record.
_TAGS = [
    getattr(torch.Tag, tag)
    for tag in ("pt2_compliant_tag", "cudagraph_unsafe")
    if hasattr(torch.Tag, tag)
]

library = torch.library.Library("gpuproj", "DEF")
library.define(
    "project(Tensor problem, int rows, str narrow, Tensor? pattern, Tensor? matrix, Tensor y, "
    "Tensor? row_lower, Tensor? row_upper, Tensor? lower, Tensor? upper, Tensor? start) "
    "-> (Tensor x, Tensor multipliers, Tensor status, Tensor sides)",
    tags=_TAGS,
)
# `wanted` has a bit for each result. The others come back with no entries.
library.define(
    "solve_faces(Tensor problem, int rows, int wanted, Tensor? pattern, Tensor? matrix, "
    "Tensor sides, Tensor? y_move, Tensor? force, Tensor? row_move, Tensor? bound_move) "
    "-> (Tensor weighed_move, Tensor move, Tensor row_force, Tensor bound_force)",
    tags=_TAGS,
)
project, solve = torch.ops.gpuproj.project.default, torch.ops.gpuproj.solve_faces.default


def _project(problem: Tensor, rows: int, narrow: str, *tensors: Optional) -> tuple[Tensor, ...]:
    x, result, sides = run_project(handle_of(problem), narrow, *tensors)
    return x, multipliers_of(result, x), status_of(result, x), sides


def _solve(problem: Tensor, rows: int, wanted: int, *tensors: Any) -> tuple[Tensor, ...]:
    (pattern, matrix, sides, *moves) = tensors
    found = run_solve(handle_of(problem), wanted, *tensors)
    nothing = *leading_shape(pattern, matrix, sides, *moves), 0
    return tuple(
        sides.new_empty(nothing, dtype=common_dtype(moves)) if each is None else each
        for each in found
    )


def _project_shapes(
    problem: Tensor,
    rows: int,
    narrow: str,
    pattern: Optional,
    matrix: Optional,
    y: Tensor,
    *rest: Optional,
) -> tuple[Tensor, ...]:
    leading, n = leading_shape(pattern, matrix, y, *rest[:-1]), y.shape[-1]
    status, sides = (y.new_empty((*leading, *last), dtype=torch.int8) for last in ((), (rows + n,)))
    return y.new_empty((*leading, n)), y.new_empty((*leading, rows)), status, sides


def _solve_shapes(
    problem: Tensor,
    rows: int,
    wanted: int,
    pattern: Optional,
    matrix: Optional,
    sides: Tensor,
    *moves: Optional,
) -> tuple[Tensor, ...]:
    leading, n = leading_shape(pattern, matrix, sides, *moves), sides.shape[-1] - rows
    widths = (width if wanted >> k & 1 else 0 for k, width in enumerate((n, n, rows, n)))
    return tuple(sides.new_empty((*leading, width), dtype=common_dtype(moves)) for width in widths)


def _batched(
    operator: Any, info: Any, axes: Sequence[int | None], *arguments: Any
) -> tuple[Any, Any]:
    """The mapped axis becomes the first of the leading ones."""
    *fixed, pattern = arguments[:4]
    tensors = [
        each if each is None else each[None] if axis is None else each.movedim(axis, 0)
        for each, axis in zip(arguments[4:], axes[4:], strict=True)
    ]
    own_axes = [2 if pattern is None else 1] + [1] * (len(tensors) - 1)
    ranks = [
        0 if each is None else each.dim() - own for each, own in zip(tensors, own_axes, strict=True)
    ]
    matrix, first, *rest = (
        each if each is None else each[(slice(None), *[None] * (max(ranks) - rank))]
        for each, rank in zip(tensors, ranks, strict=True)
    )
    assert first is not None
    first = first.expand(info.batch_size, *first.shape[1:])
    return operator(*fixed, pattern, matrix, first, *rest), (0, 0, 0, 0)


for _operator, _run, _shapes in (
    (project, _project, _project_shapes),
    (solve, _solve, _solve_shapes),
):
    library.impl(_operator, _run, "CompositeExplicitAutograd")
    torch.library.register_fake(_operator, _shapes, lib=library)
    torch.library.register_vmap(_operator, functools.partial(_batched, _operator), lib=library)
