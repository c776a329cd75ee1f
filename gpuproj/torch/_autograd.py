"""The operators' derivatives, in both modes. Each is made of the operators, so every order works.

`torch.library.register_autograd` has no forward mode and does not work under `torch.func`, so the
rules go straight into the dispatcher, where those of PyTorch's own operators are. A plain eager
call takes the same rules through a public `Function`, and skips the dispatcher.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from gpuproj._pipeline import LOST
from gpuproj.torch._calls import are_plain, multipliers_of, run_project, run_solve
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import library, project, solve

WEIGHED_MOVE, MOVE, ROW_FORCE, BOUND_FORCE = 1, 2, 4, 8
MATRIX = 4  # its place among the arguments of both operators


class Face:
    """What the rules share: the system on the answers' faces, and products with a matrix."""

    def __init__(
        self, arguments: Sequence[Any], sides: Tensor, handle: Handle | None = None
    ) -> None:
        """With a `handle`, it may skip the dispatcher."""
        self._problem, self._rows, _, self._pattern, self._matrix = arguments[:5]
        self._sides, self._handle = sides, handle

    @property
    def row_sides(self) -> Tensor:
        return self._sides[..., : self._rows]

    @property
    def column_sides(self) -> Tensor:
        return self._sides[..., self._rows :]

    def solve(self, wanted: int, *moves: Tensor | None) -> Any:
        # The next derivative for the matrix would need these two.
        wanted |= (MOVE | ROW_FORCE) * (self._matrix is not None)
        tensors = self._pattern, self._matrix, self._sides, *moves
        if self._handle and not torch.is_grad_enabled() and are_plain(moves):
            return run_solve(self._handle, wanted, *tensors)
        return solve(self._problem, self._rows, wanted, *tensors)

    def cleaned(self, vector: Tensor) -> Tensor:
        """Zero for a sample with no answer, whose NaN must reach nothing that samples share."""
        return torch.where(self._sides[..., -1:] == LOST, 0, vector)

    def products(self, change: Tensor, by_row: Tensor, by_column: Tensor) -> tuple[Tensor, Tensor]:
        """change' by_row, and change by_column."""
        change = change.to(by_row)
        if self._pattern is None:
            return (by_row[..., None, :] @ change)[..., 0, :], (change @ by_column[..., None])[
                ..., 0
            ]
        rows, columns = self._pattern.to(by_row.device)
        pull = _sum_into(change * by_row[..., rows], columns, by_column.shape[-1])
        return pull, _sum_into(change * by_column[..., columns], rows, self._rows)

    def outer(self, by_row: Tensor, by_column: Tensor) -> Tensor:
        """by_row by_column', on the matrix's pattern, and summed where the matrix is shared."""
        by_row, by_column = (each.to(self._matrix) for each in (by_row, by_column))
        if self._pattern is not None:
            rows, columns = self._pattern.to(by_row.device)
            return by_row[..., rows] * by_column[..., columns]
        if self._matrix.dim() == 2 and by_row.shape[:-1] == by_column.shape[:-1]:
            return torch.einsum("...i,...j->ij", by_row, by_column)
        return by_row[..., :, None] * by_column[..., None, :]


def _sum_into(terms: Tensor, places: Tensor, width: int) -> Tensor:
    return terms.new_zeros((*terms.shape[:-1], width)).index_add(-1, places, terms)


def _held(sides: Tensor, lower: Tensor | None, upper: Tensor | None) -> Tensor | None:
    if lower is None and upper is None:
        return None
    at_lower, at_upper = (0.0 if each is None else each.to(sides.device) for each in (lower, upper))
    return torch.where(sides > 0, at_lower, at_upper)


def _plus(tensor: Tensor | None, other: Tensor) -> Tensor:
    return other if tensor is None else tensor.to(other.device) + other


def _project_forward(arguments: Any, outputs: Any, tangents: Any) -> list[Tensor | None]:
    (x, multipliers, _, sides), (change, y_move, *bounds, _) = outputs, tangents[MATRIX:]
    face, force = Face(arguments, sides), None
    row_move, bound_move = _held(face.row_sides, *bounds[:2]), _held(face.column_sides, *bounds[2:])
    if change is None and y_move is None and row_move is None and bound_move is None:
        return [
            torch.zeros_like(x),
            torch.zeros_like(multipliers),
            None,
            None,
        ]  # only the start moves
    if change is not None:
        force, activity = face.products(change, face.cleaned(multipliers), face.cleaned(x))
        row_move = _plus(row_move, -activity)
    _, move, row_force, _ = face.solve(MOVE | ROW_FORCE, y_move, force, row_move, bound_move)
    return [move, -row_force, None, None]


def _project_backward(
    arguments: Any, outputs: Any, cotangents: Any, needs: Any, handle: Handle | None = None
) -> list[Tensor | None]:
    (x, multipliers, _, sides), (by_x, by_multipliers, *_) = outputs, cotangents
    face, (needs_matrix, needs_y, *needs_bounds, _) = Face(arguments, sides, handle), needs
    wanted = (
        WEIGHED_MOVE * needs_y
        | ROW_FORCE * any(needs_bounds[:2])
        | BOUND_FORCE * any(needs_bounds[2:])
    )
    row_move = None if by_multipliers is None else -by_multipliers
    by_y, move, row_force, bound_force = face.solve(wanted, None, by_x, row_move, None)
    by_matrix = None
    if needs_matrix:
        by_matrix = face.outer(face.cleaned(multipliers), move) - face.outer(
            row_force, face.cleaned(x)
        )
    by_bounds: list[Tensor | None] = [None] * 4
    for k in itertools.compress(range(4), needs_bounds):
        force, held = (row_force, face.row_sides) if k < 2 else (bound_force, face.column_sides)
        by_bounds[k] = torch.where(held == (-1 if k % 2 else 1), force, 0)
    return [by_matrix, by_y, *by_bounds, None]


def _solve_forward(arguments: Any, outputs: Any, tangents: Any) -> Sequence[Tensor | None]:
    face, (change, _, y_move, force, row_move, bound_move) = (
        Face(arguments, arguments[5]),
        tangents[MATRIX:],
    )
    if change is not None:
        pull, activity = face.products(change, outputs[2], outputs[1])
        force, row_move = _plus(force, -pull), _plus(row_move, -activity)
    return face.solve(arguments[2], y_move, force, row_move, bound_move)


def _solve_backward(
    arguments: Any, outputs: Any, cotangents: Any, needs: Any
) -> list[Tensor | None]:
    face, (needs_matrix, _, *needs_moves) = Face(arguments, arguments[5]), needs
    given = (each if arguments[2] >> k & 1 else None for k, each in enumerate(cotangents))
    found = face.solve(sum(is_needed << k for k, is_needed in enumerate(needs_moves)), *given)
    by_matrix = None
    if needs_matrix:
        by_matrix = -face.outer(outputs[2], found[1]) - face.outer(found[2], outputs[1])
    return [by_matrix, None, *found]


class Eager(torch.autograd.Function):
    """`fixed` and `tensors` are the operator's arguments. Returns x, the multipliers if a rule
    needs them, and the result.
    """

    @staticmethod
    def forward(context: Any, handle: Handle, fixed: tuple[Any, ...], *tensors: Any) -> Any:
        x, result, sides = run_project(handle, fixed[2], fixed[3], *tensors)
        multipliers = None
        if (matrix := tensors[0]) is not None:
            context.save_for_backward(matrix, x, multipliers := multipliers_of(result, x))
        context.call = (
            handle,
            fixed,
            sides,
            [each if each is None else each.device for each in tensors],
        )
        context.set_materialize_grads(False)
        return x, multipliers, result

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        (handle, fixed, sides, devices), needs = context.call, context.needs_input_grad[2:]
        matrix, x, multipliers = context.saved_tensors or (None, None, None)
        outputs = x, multipliers, None, sides
        found = _project_backward((*fixed, matrix), outputs, cotangents, needs, handle)
        for k, each in enumerate(found):
            if each is not None and each.device != devices[k]:
                found[k] = each.to(devices[k])
        return None, None, *found


def _register(
    operator: Any,
    forward_rule: Callable[..., Any],
    backward_rule: Callable[..., Any],
    kept: Sequence[int],
) -> None:
    """`kept` are the places of the tensors that the backward rule reads. The caller may change
    others.
    """

    def below_autograd(keys: Any, arguments: Sequence[Any]) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return operator.redispatch(keys & torch._C._after_autograd_keyset, *arguments)

    def recall(context: Any) -> tuple[list[Any], Sequence[Tensor]]:
        """The arguments and the results, with None for the tensors that were not kept."""
        arguments, saved = list(context.numbers), context.saved_tensors
        for k, tensor in zip(kept, saved, strict=False):
            arguments[k] = tensor
        return arguments, saved[len(kept) :]

    class Recorded(_SingleLevelFunction):
        @staticmethod
        def forward(context: Any, keys: Any, *arguments: Any) -> Any:
            # An outer level of `torch.func` may still have to record this call.
            with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):
                outputs = below_autograd(keys, arguments)
            # Without a matrix no rule reads a result, so the caller may change those in place.
            is_read = [
                arguments[MATRIX] is not None or not each.is_floating_point() for each in outputs
            ]
            context.save_for_backward(
                *(arguments[k] for k in kept),
                *(each if keeps else None for each, keeps in zip(outputs, is_read, strict=True)),
            )
            context.numbers = [None if isinstance(each, Tensor) else each for each in arguments]
            context.devices = [getattr(each, "device", None) for each in arguments]
            context.save_for_forward(*(arguments[k] for k in kept), *outputs)
            context.mark_non_differentiable(
                *(each for each in outputs if not each.is_floating_point())
            )
            context.set_materialize_grads(False)
            return outputs

        @staticmethod
        def jvp(context: Any, _: None, *tangents: Tensor | None) -> Any:
            arguments, outputs = recall(context)
            # An outer level of `torch.func` may differentiate this rule, but its own must not.
            with forward_ad._set_fwd_grad_enabled(True):
                if arguments[MATRIX] is not None:
                    arguments[MATRIX] = forward_ad.unpack_dual(arguments[MATRIX]).primal
                moves = zip(forward_rule(arguments, outputs, tangents), outputs, strict=True)
                return tuple(None if move is None else move.to(each.dtype) for move, each in moves)

        @staticmethod
        def backward(context: Any, *cotangents: Tensor | None) -> Any:
            needs = context.needs_input_grad[1:]
            found = [None] * MATRIX + backward_rule(*recall(context), cotangents, needs[MATRIX:])
            return None, *(
                each.to(device) if is_needed and each is not None else None
                for each, device, is_needed in zip(found, context.devices, needs, strict=True)
            )

    Recorded.__name__ = operator.__name__

    def kernel(keys: Any, *arguments: Any) -> Any:
        floats = [
            each for each in arguments if isinstance(each, Tensor) and each.is_floating_point()
        ]
        has_tangents = any(forward_ad.unpack_dual(each).tangent is not None for each in floats)
        if has_tangents or (torch.is_grad_enabled() and any(each.requires_grad for each in floats)):
            with enable_single_level_autograd_function():
                return Recorded.apply(keys, *arguments)  # type: ignore[attr-defined]
        return below_autograd(keys, arguments)

    library.impl(operator, kernel, "Autograd", with_keyset=True)


_register(project, _project_forward, _project_backward, kept=(0, 3, MATRIX))
_register(solve, _solve_forward, _solve_backward, kept=(0, 3, MATRIX, 5))
