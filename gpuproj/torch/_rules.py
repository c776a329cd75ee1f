"""The operators' derivatives, in both modes. Each is made of the operators, so every order works.

A rule takes the arguments and the results of a call. A backward one returns its gradients by name.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuproj._pipeline import LOST, MOVES
from gpuproj.torch._arguments import Arguments, Projected, Solved
from gpuproj.torch._calls import Optional, are_plain, run_solve
from gpuproj.torch._handles import Handle
from gpuproj.torch._operators import solve

WEIGHED_MOVE, MOVE, ROW_FORCE, BOUND_FORCE = 1, 2, 4, 8


class Face:
    """What the rules share: the system on the answers' faces, and products with its data."""

    def __init__(self, call: Arguments, sides: Tensor, handle: Handle | None = None) -> None:
        """With a `handle`, it may skip the dispatcher."""
        self._call, self._sides, self._handle = call, sides, handle

    @property
    def row_sides(self) -> Tensor:
        return self._sides[..., : self._call.rows]

    @property
    def column_sides(self) -> Tensor:
        return self._sides[..., self._call.rows :]

    def solve(self, wanted: int, *moves: Optional) -> Any:
        call = self._call
        # The next derivative for the matrix or the norm would need these.
        wanted |= (MOVE | ROW_FORCE) * (call.matrix is not None) | MOVE * has_norm(call)
        norm: Any = call.weights, call.metric
        system = Solved._make(
            (call.problem, call.rows, wanted, call.pattern, call.matrix, self._sides, *moves, *norm)
        )
        if self._handle and not torch.is_grad_enabled() and are_plain(moves):
            return run_solve(self._handle, system)
        return solve(*system)

    def cleaned(self, vector: Tensor) -> Tensor:
        """Zero for a sample with no answer, whose NaN must reach nothing that samples share."""
        return torch.where(self._sides[..., -1:] == LOST, 0, vector)

    def spent_signs(self, multipliers: Tensor) -> Tensor:
        """A row that pulls and is not held has spent its penalty."""
        return torch.where(self.row_sides == 0, multipliers.detach().sign(), 0)

    def products(self, change: Tensor, by_row: Tensor, by_column: Tensor) -> tuple[Tensor, Tensor]:
        """For a change in the call's matrix: its transpose times by_row, and itself by_column."""
        return _products(self._call.pattern, change, by_row, by_column)

    def own_products(
        self, usual: Tensor, by_row: Tensor, by_column: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same for the matrix itself."""
        if (matrix := self._call.matrix) is None:
            return _products(usual[:2].long(), usual[2], by_row, by_column)
        pull, activity = self.products(matrix.nan_to_num(0, 0, 0), by_row, by_column)
        return pull, activity

    def by_matrix(self, by_rows: Sequence[Tensor], by_columns: Sequence[Tensor]) -> Tensor:
        """The sum of their outer products, on the matrix's pattern."""
        matrix, pattern = self._call.matrix, self._call.pattern
        if pattern is None:
            return _outer(matrix, by_rows, by_columns)
        rows, columns = pattern.to(matrix.device)
        return torch.add(
            *(
                a.to(matrix)[..., rows] * b.to(matrix)[..., columns]
                for a, b in zip(by_rows, by_columns, strict=True)
            )
        )

    def by_norm(self, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        """The gradient of left' W right for the norm W."""
        if (metric := self._call.metric) is None:
            return {"weights": left * right}
        return {"metric": _outer(metric, (0.5 * left, right), (right, 0.5 * left))}


def has_norm(call: Arguments) -> bool:
    return call.weights is not None or call.metric is not None


def project_forward(call: Projected, outputs: Any, changes: Projected) -> list[Optional]:
    x, multipliers, _, sides = outputs
    face, force, spent = Face(call, sides), None, None
    row_move = _held(face.row_sides, changes.row_lower, changes.row_upper)
    bound_move = _held(face.column_sides, changes.lower, changes.upper)
    if changes.matrix is not None:
        force, activity = face.products(changes.matrix, face.cleaned(multipliers), face.cleaned(x))
        row_move = _plus(row_move, -activity)
    if has_norm(changes):
        force = _plus(force, _weighed(changes, face.cleaned(call.y - x)))
    if changes.penalty is not None:
        spent = face.spent_signs(multipliers) * changes.penalty.to(x)
        force = _plus(force, face.own_products(call.usual, spent, torch.zeros_like(x))[0])
    if all(
        each is None for each in (changes.y, force, row_move, bound_move)
    ):  # only the start moves
        return [torch.zeros_like(x), torch.zeros_like(multipliers), None, None]
    _, move, row_force, _ = face.solve(MOVE | ROW_FORCE, changes.y, force, row_move, bound_move)
    return [move, _plus(spent, -row_force), None, None]


def project_backward(
    call: Projected, outputs: Any, cotangents: Any, needs: Projected, handle: Handle | None = None
) -> dict[str, Optional]:
    (x, multipliers, _, sides), (by_x, by_multipliers, *_) = outputs, cotangents
    face = Face(call, sides, handle)
    wanted = (
        WEIGHED_MOVE * needs.y
        | MOVE * bool(needs.penalty)
        | ROW_FORCE * (needs.row_lower or needs.row_upper)
        | BOUND_FORCE * (needs.lower or needs.upper)
    )
    row_move = None if by_multipliers is None else -by_multipliers
    by_y, move, row_force, bound_force = face.solve(wanted, None, by_x, row_move, None)
    found = {"y": by_y}
    if needs.matrix:
        found["matrix"] = face.by_matrix(
            (face.cleaned(multipliers), -row_force), (move, face.cleaned(x))
        )
    for name, side in (("lower", 1), ("upper", -1)):
        if getattr(needs, name):
            found[name] = torch.where(face.column_sides == side, bound_force, 0)
        if getattr(needs, f"row_{name}"):
            found[f"row_{name}"] = torch.where(face.row_sides == side, row_force, 0)
    if needs.weights or needs.metric:
        found |= face.by_norm(move, face.cleaned(call.y - x))
    if needs.penalty:
        signs = face.spent_signs(multipliers).to(move)
        activity = face.own_products(call.usual, signs, move)[1]
        found["penalty"] = signs * face.cleaned(_plus(by_multipliers, activity))
    return found


def solve_forward(call: Solved, outputs: Any, changes: Solved) -> Sequence[Optional]:
    face, force, row_move = Face(call, call.sides), changes.force, changes.row_move
    _, move, row_force, _ = outputs
    if changes.matrix is not None:
        pull, activity = face.products(changes.matrix, row_force, move)
        force, row_move = _plus(force, -pull), _plus(row_move, -activity)
    if has_norm(changes):
        force = _plus(force, _weighed(changes, face.cleaned(_plus(call.y_move, -move))))
    weighed, *others = face.solve(call.wanted, changes.y_move, force, row_move, changes.bound_move)
    if has_norm(changes) and call.wanted & WEIGHED_MOVE:
        weighed = weighed + _weighed(changes, move)
    return [weighed, *others]


def solve_backward(
    call: Solved, outputs: Any, cotangents: Any, needs: Solved
) -> dict[str, Optional]:
    face, (_, move, row_force, _) = Face(call, call.sides), outputs
    given = [each if call.wanted >> k & 1 else None for k, each in enumerate(cotangents)]
    forces = face.solve(sum(getattr(needs, name) << k for k, name in enumerate(MOVES)), *given)
    found = dict(zip(MOVES, forces, strict=True))
    if needs.matrix:
        found["matrix"] = face.by_matrix((-row_force, -forces[2]), (forces[1], move))
    if needs.weights or needs.metric:
        found |= face.by_norm(forces[1], face.cleaned(_plus(call.y_move, -move)))
        if given[0] is not None:
            for name, part in face.by_norm(face.cleaned(given[0]), move).items():
                found[name] = found[name] + part
    return found


def _weighed(changes: Arguments, vector: Tensor) -> Tensor:
    if changes.metric is None:
        weights: Tensor = changes.weights.to(vector)
        return weights * vector
    return 0.5 * torch.add(*_products(None, changes.metric, vector, vector))


def _products(
    pattern: Optional, matrix: Tensor, by_row: Tensor, by_column: Tensor
) -> tuple[Tensor, Tensor]:
    matrix, by_column = matrix.to(by_row), by_column.to(by_row)
    if pattern is None:
        return (by_row[..., None, :] @ matrix)[..., 0, :], (matrix @ by_column[..., None])[..., 0]
    rows, columns = pattern.to(by_row.device)
    pull = _sum_into(matrix * by_row[..., rows], columns, by_column.shape[-1])
    return pull, _sum_into(matrix * by_column[..., columns], rows, by_row.shape[-1])


def _outer(like: Tensor, lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
    """In one product, which also sums over the batch where `like` is shared."""
    left, right = (_stacked([each.to(like) for each in side]) for side in (lefts, rights))
    if like.dim() == 2 and left.shape[:-1] == right.shape[:-1]:
        count = math.prod(left.shape[:-1])
        left, right = (each.reshape(count, each.shape[-1]) for each in (left, right))
    return left.mT @ right


def _stacked(vectors: Sequence[Tensor]) -> Tensor:
    """`broadcast_tensors` would fail on a batch of cotangents."""
    shape = torch.broadcast_shapes(*(each.shape for each in vectors))
    return torch.stack([each.expand(shape) for each in vectors], -2)


def _sum_into(terms: Tensor, places: Tensor, width: int) -> Tensor:
    return terms.new_zeros((*terms.shape[:-1], width)).index_add(-1, places, terms)


def _held(sides: Tensor, lower: Optional, upper: Optional) -> Optional:
    if lower is None and upper is None:
        return None
    at_lower, at_upper = (0.0 if each is None else each.to(sides.device) for each in (lower, upper))
    return torch.where(sides > 0, at_lower, at_upper)


def _plus(tensor: Optional, other: Tensor) -> Tensor:
    return other if tensor is None else tensor.to(other.device) + other
