"""From tensors to the projector and back: the work of the operators, and of an eager call."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import by_name, by_place
from gpuproj._call.result import with_warning
from gpuproj._pipeline import (
    CallMode,
    RequestedOutputs,
    inward_gradient,
    project_for_layer,
    solve_faces,
)
from gpuproj.torch._arguments import FIXED, Projected, Solved, leading_shape, own_axes
from gpuproj.torch._handles import Handle

Optional = Tensor | None
Call = TypeVar("Call", Projected, Solved)


def are_plain(tensors: Sequence[Optional]) -> bool:
    """Tell whether nothing traces or transforms these tensors, so the dispatcher can be skipped."""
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
    handle: Handle, call: Projected, requested: RequestedOutputs, mode: CallMode
) -> Sequence[Optional]:
    """Project, and return x, the multipliers, the statuses and the sides, none of them shared."""
    start, y = call.start, call.y
    is_recorded = y.is_cuda and torch.cuda.is_current_stream_capturing()
    # A graph would read the same earlier multipliers at every replay.
    if start is None and handle.reuses_multipliers and not is_recorded:
        start = handle.start_for(y)
    call = _unexpanded(call, "y")
    matrices = (call.matrix, None) if call.pattern is None else (None, call.matrix)
    terms = call.weights, call.metric, call.penalty, call.cost
    own = call.row_lower, call.row_upper, call.lower, call.upper, *matrices, *terms
    overrides = tuple(map(_array, own))
    if call.factor is not None:
        named = by_name(None, overrides, None) | {"factor": _array(call.factor)}
        overrides = by_place(named)[1]
    result, handed = project_for_layer(
        handle.core, _array(call.y), _array(start), overrides, requested, mode
    )
    # The compiler's graphs reuse the memory of all that an operator does not return.
    found = None if is_recorded and not mode.lends else with_warning(result)
    handle.result = found if handle.keeps_result else None
    return list(map(_tensor, handed))


def run_solve(handle: Handle, call: Solved) -> list[Optional]:
    """Solve the face systems, with None for the results that are not wanted."""
    own, wanted = {}, call.wanted
    if call.matrix is not None or call.weights is not None or call.metric is not None:
        call = _unexpanded(call, "sides")
        named = (
            ("A" if call.pattern is None else "entries", call.matrix),
            ("weights", call.weights),
            ("metric", call.metric),
            ("factor", call.factor),
        )
        own = {name: _array(each) for name, each in named if each is not None}
    asked = bool(wanted & 1), bool(wanted & 2), bool(wanted & 4), bool(wanted & 8)
    moves = list(map(_array, (call.y_move, call.force, call.row_move, call.bound_move)))
    found = solve_faces(handle.core, _array(call.sides), moves, own, asked, handle.mode)
    return list(map(_tensor, found))


def run_inward(handle: Handle, call: Projected) -> Tensor:
    """Find the inward gradient, from the arguments that its operator has."""
    names = "row_lower", "row_upper", "lower", "upper", "weights", "metric", "penalty", "factor"
    own = {name: getattr(call, name) for name in names}
    own["A" if call.pattern is None else "entries"] = call.matrix
    own = {name: _array(each) for name, each in own.items() if each is not None}
    leading = leading_shape(call)
    arrays = (_array(each.expand(*leading, -1)) for each in (call.y, call.start, call.cost))
    found: Tensor = _tensor(inward_gradient(handle.core, *arrays, own, handle.mode))  # type: ignore[call-arg]
    return found.contiguous()


def common_dtype(moves: Sequence[Optional]) -> torch.dtype:
    is_double = any(each is not None and each.dtype == torch.float64 for each in moves)
    return torch.float64 if is_double else torch.float32


def _unexpanded(call: Call, leader: str) -> Call:
    """Drop the copies that `expand` has spread over the batch, since sharing is faster."""
    if all(each is None or all(each.stride()) for each in call[FIXED:]):
        return call
    found = {leader: getattr(call, leader).expand(*leading_shape(call), -1)}
    for name, axes in own_axes(call).items():
        if name not in (leader, "start"):
            tensor = getattr(call, name)
            found[name] = tensor[
                tuple(slice(None if step else 1) for step in tensor.stride()[:-axes])
            ]
    return call._replace(**found)


def _array(tensor: AnyArray) -> AnyArray:
    return tensor.numpy(force=True) if isinstance(tensor, Tensor) and tensor.is_cpu else tensor


def _tensor(array: AnyArray) -> Any:
    return torch.from_numpy(array) if type(array) is np.ndarray else array
