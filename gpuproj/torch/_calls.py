"""From tensors to the projector and back: the work of the operators, and of an eager call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result, with_warning
from gpuproj._pipeline import narrowed, project_with_sides, solve_faces
from gpuproj.torch._handles import Handle

Optional = Tensor | None


def are_plain(tensors: Sequence[Optional]) -> bool:
    """Whether nothing traces or transforms a call on them, so that it may skip the dispatcher."""
    if (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
        or _are_functorch_transforms_active()
        or is_in_torch_dispatch_mode()
        or torch.overrides.has_torch_function(tensors)
    ):
        return False
    try:
        for each in tensors:
            if each is not None and (
                type(each) not in (Tensor, torch.nn.Parameter)
                or not each.data_ptr()
                or unpack_dual(each).tangent is not None
            ):
                return False
    except RuntimeError:  # it has no storage, as in a batch of cotangents
        return False
    return True


def run_project(
    handle: Handle, narrow: str, pattern: Optional, matrix: Optional, y: Any, *rest: Optional
) -> tuple[Tensor, Result, Tensor]:
    """x, the result and the sides. The graph may write over x, so that is a copy."""
    *bounds, start = rest
    if start is None and handle.reuses_multipliers:
        last = handle.result
        start = last.multipliers if last and last.x.shape == y.shape else None
    for each in (matrix, *bounds):
        if each is not None and not all(each.stride()):
            y = y.expand(*leading_shape(pattern, matrix, y, *bounds), -1)
            bounds = list(map(_unexpanded, bounds))
            break
    own = *map(_array, bounds), *_matrix_keywords(pattern, matrix)
    result, sides = project_with_sides(handle.core, _array(y), _array(start), own)
    handle.result = with_warning(result)
    if narrow:
        x = narrowed(handle.core, result, narrow)
    else:
        x = result.x.copy() if type(result.x) is np.ndarray else result.x.clone()
    return _tensor(x), result, _tensor(sides)


def multipliers_of(result: Result, x: Tensor) -> Tensor:
    return _tensor(result.multipliers).to(x.dtype, copy=True)


def status_of(result: Result, x: Tensor) -> Tensor:
    return torch.tensor(result.status, device=x.device)


def run_solve(
    handle: Handle, wanted: int, pattern: Optional, matrix: Optional, sides: Any, *moves: Optional
) -> list[Optional]:
    """`wanted` has a bit for each result. The others are None."""
    if matrix is not None:
        sides = sides.expand(*leading_shape(pattern, matrix, sides), -1)
    asked = bool(wanted & 1), bool(wanted & 2), bool(wanted & 4), bool(wanted & 8)
    arrays = list(map(_array, moves))
    found = solve_faces(
        handle.core, _array(sides), arrays, *_matrix_keywords(pattern, matrix), asked
    )
    return list(map(_tensor, found))


def leading_shape(pattern: Optional, matrix: Optional, *vectors: Optional) -> torch.Size:
    shapes = [each.shape[:-1] for each in vectors if each is not None]
    if matrix is not None:
        shapes.append(matrix.shape[: -2 if pattern is None else -1])
    return shapes[0] if len(shapes) == 1 else torch.broadcast_shapes(*shapes)


def common_dtype(moves: Sequence[Optional]) -> torch.dtype:
    is_double = any(each is not None and each.dtype == torch.float64 for each in moves)
    return torch.float64 if is_double else torch.float32


def _matrix_keywords(pattern: Optional, matrix: Optional) -> tuple[AnyArray, AnyArray]:
    """A and entries."""
    if matrix is None:
        return None, None
    array = _array(_unexpanded(matrix, 2 if pattern is None else 1))
    return (array, None) if pattern is None else (None, array)


def _unexpanded(tensor: Optional, own_axes: int = 1) -> Optional:
    """What `expand` has spread over the batch is shared, and faster for that."""
    if tensor is None or all(tensor.stride()):
        return tensor
    return tensor[tuple(slice(None) if step else slice(1) for step in tensor.stride()[:-own_axes])]


def _array(tensor: AnyArray) -> AnyArray:
    return tensor.numpy(force=True) if isinstance(tensor, Tensor) and tensor.is_cpu else tensor


def _tensor(array: AnyArray) -> Any:
    return torch.from_numpy(array) if type(array) is np.ndarray else array
