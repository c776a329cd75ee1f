"""The operators' derivatives: the package's rules, with PyTorch's arithmetic.

Each function takes the arguments and the results of a call. A backward one returns its gradients by
name.
"""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from gpuproj._pipeline import NOT_LINEAR, rules
from gpuproj.torch._arguments import FIXED, Arguments, Projected, Solved
from gpuproj.torch._calls import Optional, are_plain, run_inward, run_solve
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import inward, solve


class TorchFace(rules.Face):
    """The rules' arithmetic in PyTorch. With a `handle`, its solves may skip the dispatcher."""

    def __init__(self, call: Arguments, sides: Tensor, handle: Handle | None = None) -> None:
        super().__init__(call, sides, call.rows)
        self._handle = handle

    def solve(self, wanted: int, *moves: Optional) -> Any:
        call = self.call
        if call.matrix is not None:
            wanted |= rules.MOVE | rules.ROW_FORCE
        wanted |= rules.MOVE * rules.has_norm(call)
        fixed = call.problem, call.rows, wanted, call.pattern, call.matrix, self.sides
        system = Solved._make((*fixed, *moves, call.weights, call.metric, call.factor))
        if self._handle and not torch.is_grad_enabled() and are_plain(moves):
            return run_solve(self._handle, system)
        return solve(*system)

    def where(self, condition: Tensor, yes: Any, no: Any) -> Tensor:
        return torch.where(condition, yes, no)

    def like(self, array: Tensor, other: Tensor) -> Tensor:
        return array.to(other)

    def products(self, matrix: Optional, by_row: Any, by_column: Any) -> tuple[Any, Any]:
        call, pattern, given = self.call, self.call.pattern, by_column if by_row is None else by_row
        if by_row is None or by_column is None:
            widths = call.rows, self.column_sides.shape[-1]
            by_row, by_column = (
                given.new_zeros((*given.shape[:-1], width)) if each is None else each
                for each, width in zip((by_row, by_column), widths, strict=True)
            )
        if matrix is None and call.matrix is None:
            pattern, matrix = call.usual[:2].long(), call.usual[2]
        elif matrix is None:
            matrix = call.matrix.nan_to_num(0, 0, 0)
        return _products(pattern, matrix, by_row, by_column)

    def times_metric(self, metric: Tensor, vector: Tensor) -> Tensor:
        return 0.5 * torch.add(*_products(None, metric, vector, vector))

    def times(self, vector: Tensor, matrix: Tensor) -> Tensor:
        return (vector[..., None, :] @ matrix)[..., 0, :]

    def outer_sum(self, like: Tensor, lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
        """Do so in one product, which also sums over the batch where `like` is shared."""
        left, right = (_stacked([each.to(like) for each in side]) for side in (lefts, rights))
        if like.dim() == 2 and left.shape[:-1] == right.shape[:-1]:
            count = math.prod(left.shape[:-1])
            left, right = (each.reshape(count, each.shape[-1]) for each in (left, right))
        return left.mT @ right

    def on_matrix(self, by_rows: Sequence[Tensor], by_columns: Sequence[Tensor]) -> Tensor:
        matrix, pattern = self.call.matrix, self.call.pattern
        if pattern is None:
            return self.outer_sum(matrix, by_rows, by_columns)
        rows, columns = pattern.to(matrix.device)
        pairs = zip(by_rows, by_columns, strict=True)
        return torch.add(*(a.to(matrix)[..., rows] * b.to(matrix)[..., columns] for a, b in pairs))


def project_forward(call: Projected, outputs: Any, changes: Projected) -> list[Optional]:
    if call.inward is not None:
        raise RuntimeError(NOT_LINEAR)
    x, multipliers, _, sides = outputs
    moved = rules.project_forward(TorchFace(call, sides), x, multipliers, changes)
    return [*(moved or (torch.zeros_like(x), torch.zeros_like(multipliers))), None, None]


def project_backward(
    call: Projected, outputs: Any, cotangents: Any, needs: Projected, handle: Handle | None = None
) -> dict[str, Optional]:
    (x, multipliers, _, sides), (by_x, by_multipliers, *_) = outputs, cotangents
    face = TorchFace(call, sides, handle)
    if call.inward is None or not needs.y or by_x is None:
        return rules.project_backward(face, x, multipliers, by_x, by_multipliers, needs)
    others, found = needs._replace(y=False), {}
    if any(others[FIXED:]):
        found = rules.project_backward(face, x, multipliers, by_x, by_multipliers, others)
    cone = call._replace(y=x, start=sides, cost=by_x)
    is_direct = handle and not torch.is_grad_enabled() and are_plain([by_x])
    found["y"] = run_inward(handle, cone) if handle and is_direct else inward(*cone)
    if by_multipliers is not None:
        found["y"] = (
            found["y"] + face.solve(rules.WEIGHED_MOVE, None, None, -by_multipliers, None)[0]
        )
    return found


def refuse(*_: Any) -> NoReturn:
    raise RuntimeError(NOT_LINEAR)


def solve_forward(call: Solved, outputs: Any, changes: Solved) -> Sequence[Optional]:
    return rules.solve_forward(TorchFace(call, call.sides), call.wanted, outputs, changes)


def solve_backward(
    call: Solved, outputs: Any, cotangents: Any, needs: Solved
) -> dict[str, Optional]:
    given = [each if call.wanted >> k & 1 else None for k, each in enumerate(cotangents)]
    return rules.solve_backward(TorchFace(call, call.sides), outputs, given, needs)


def _products(
    pattern: Optional, matrix: Tensor, by_row: Tensor, by_column: Tensor
) -> tuple[Tensor, Tensor]:
    matrix, by_column = matrix.to(by_row), by_column.to(by_row)
    if pattern is None:
        return (by_row[..., None, :] @ matrix)[..., 0, :], (matrix @ by_column[..., None])[..., 0]
    rows, columns = pattern.to(by_row.device)
    pull = _sum_into(matrix * by_row[..., rows], columns, by_column.shape[-1])
    return pull, _sum_into(matrix * by_column[..., columns], rows, by_row.shape[-1])


def _stacked(vectors: Sequence[Tensor]) -> Tensor:
    """Stack vectors by hand, since `broadcast_tensors` would fail on a batch of cotangents."""
    shape = torch.broadcast_shapes(*(each.shape for each in vectors))
    return torch.stack([each.expand(shape) for each in vectors], -2)


def _sum_into(terms: Tensor, places: Tensor, width: int) -> Tensor:
    return terms.new_zeros((*terms.shape[:-1], width)).index_add(-1, places, terms)
