"""The two operators, with their shapes and their batching. Exported graphs store these schemas.

`matrix` is a dense A, or with a `pattern` of rows and columns, the entries on that. The leading
axes of all tensors broadcast.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj._call.result import with_warning
from gpuproj._pipeline import narrowed, sides_of, solve_faces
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

Optional = Tensor | None


def _matrix_keywords(pattern: Optional, matrix: Optional) -> tuple[Optional, Optional]:
    """A and entries."""
    matrix = _unexpanded(matrix, 2 if pattern is None else 1)
    return (matrix, None) if pattern is None else (None, matrix)


def _unexpanded(tensor: Optional, own_axes: int = 1) -> Optional:
    """What `expand` has spread over the batch is shared, and faster for that."""
    if tensor is None or all(tensor.stride()):
        return tensor
    return tensor[tuple(slice(None) if step else slice(1) for step in tensor.stride()[:-own_axes])]


def _project(
    problem: Tensor,
    rows: int,
    narrow: str,
    pattern: Optional,
    matrix: Optional,
    y: Tensor,
    *rest: Optional,
) -> tuple[Tensor, ...]:
    handle, (*bounds, start) = handle_of(problem), rest
    if (
        (last := handle.last_result)
        and start is None
        and handle.reuses_multipliers
        and last.x.shape == y.shape
    ):
        start = last.multipliers
    if any(each is not None and not all(each.stride()) for each in (matrix, *bounds)):
        y = y.expand(*_leading_shape(pattern, matrix, y, *bounds), -1)
    own = *map(_unexpanded, bounds), *_matrix_keywords(pattern, matrix)
    handle.last_result = result = handle.core.project(y, start, own=own)
    with_warning(result)
    # The graph may write over what it gets, so it gets copies.
    x = narrowed(handle.core, result, narrow) if narrow else result.x.clone()
    status = torch.tensor(result.status, device=y.device)
    return x, result.multipliers.to(x.dtype, copy=True), status, sides_of(handle.core, result)


def _solve(
    problem: Tensor,
    rows: int,
    wanted: int,
    pattern: Optional,
    matrix: Optional,
    sides: Tensor,
    *moves: Optional,
) -> tuple[Tensor, ...]:
    asked, dtype = [bool(wanted >> k & 1) for k in range(4)], _common_dtype(moves)
    sides = sides.expand(*_leading_shape(pattern, matrix, sides), -1)
    found = solve_faces(
        handle_of(problem).core, sides, moves, *_matrix_keywords(pattern, matrix), asked
    )
    leading = _leading_shape(pattern, matrix, sides, *moves)
    return tuple(
        sides.new_empty((*leading, 0), dtype=dtype) if each is None else each.to(dtype)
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
    leading, n = _leading_shape(pattern, matrix, y, *rest[:-1]), y.shape[-1]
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
    leading, n = _leading_shape(pattern, matrix, sides, *moves), sides.shape[-1] - rows
    widths = (width if wanted >> k & 1 else 0 for k, width in enumerate((n, n, rows, n)))
    return tuple(sides.new_empty((*leading, width), dtype=_common_dtype(moves)) for width in widths)


def _leading_shape(pattern: Optional, matrix: Optional, *vectors: Optional) -> torch.Size:
    shapes = [each.shape[:-1] for each in vectors if each is not None]
    if matrix is not None:
        shapes.append(matrix.shape[: -2 if pattern is None else -1])
    return shapes[0] if len(shapes) == 1 else torch.broadcast_shapes(*shapes)


def _common_dtype(moves: Sequence[Optional]) -> torch.dtype:
    return (
        torch.float64
        if any(each is not None and each.dtype == torch.float64 for each in moves)
        else torch.float32
    )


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
