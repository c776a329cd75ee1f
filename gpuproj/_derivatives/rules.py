"""The rules of differentiation, for `vjp` and for both layers.

Let W be the norm, and hold the rows and the bounds of an answer's face where they are. With the
multipliers λ and the bounds' forces μ, the answer then solves

    W (x - y) + cost = Aᵀλ + μ,    A x = b on the held rows,    x = l on the held variables.

A soft row that has spent its penalty is not held, and its λ is ± that penalty. A change in the data
moves the answer by

    W dx - Aᵀdλ - dμ = W dy + dW (y - x) + dAᵀλ + Aᵀ(± dpenalty) - dcost,
    A dx = db - dA x,    dx = dl.

So every first derivative is one solve of this symmetric system, `Face.solve`. Its inputs are the
`y_move` dy, a `force` on the right of the first equation, a `row_move` on the right of the second,
and the `bound_move` dl. Its four results are W dx, dx, -dλ and -dμ. Each result is the transpose of
the input in its place, so a backward rule solves the same system with the cotangents as inputs.

The system's own derivative follows in the same way, with its solution in the place of x and λ. Each
rule is made of solves and products, so derivatives of every order work.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gpuproj._base.types import AnyArray
from gpuproj._cuda.faces import MOVES
from gpuproj._derivatives.faces import LOST

WEIGHED_MOVE, MOVE, ROW_FORCE, BOUND_FORCE = 1, 2, 4, 8  # a bit for each result of a solve


class Named(dict[str, Any]):
    """Values as attributes, with None for those that are absent.

    The rules read a call's data, its changes and its needs in this form. The names are those of the
    call's arguments and of the `MOVES`, with `y` for the points and `matrix` for either form of it.
    """

    def __getattr__(self, name: str) -> Any:
        return self.get(name)


class Face(ABC):
    """The faces of a call's answers, with the arithmetic of one array library."""

    def __init__(self, call: Any, sides: AnyArray, rows: int) -> None:
        self.call, self.sides, self._rows = call, sides, rows

    @property
    def row_sides(self) -> AnyArray:
        return self.sides[..., : self._rows]

    @property
    def column_sides(self) -> AnyArray:
        return self.sides[..., self._rows :]

    @abstractmethod
    def solve(self, wanted: int, *moves: AnyArray) -> Sequence[AnyArray]:
        """Solve the system for the four `MOVES`, of which None stands for zeros.

        Beside what is wanted it gives dx if the call has a norm or a matrix, and -dλ for a matrix.
        """

    @abstractmethod
    def where(self, condition: AnyArray, yes: AnyArray, no: AnyArray) -> AnyArray:
        """Choose entry by entry, as NumPy's function of this name does."""

    @abstractmethod
    def products(self, matrix: AnyArray, by_row: AnyArray, by_column: AnyArray) -> tuple[Any, Any]:
        """Return matrixᵀ by_row and matrix by_column, for values in the form of the call's matrix.

        None stands for the matrix that the answers were found with. So it does for a vector whose
        product is not needed.
        """

    def times_metric(self, metric: AnyArray, vector: AnyArray) -> AnyArray:
        """Multiply by the symmetric part of a dense matrix."""
        return 0.5 * (
            (metric * vector[..., None]).sum(-2) + (metric * vector[..., None, :]).sum(-1)
        )

    def times(self, vector: AnyArray, matrix: AnyArray) -> AnyArray:
        """Multiply a row vector by a dense matrix."""
        return (vector[..., None] * matrix).sum(-2)

    def outer_sum(
        self, like: AnyArray, lefts: Sequence[AnyArray], rights: Sequence[AnyArray]
    ) -> AnyArray:
        """Add up the outer products of two pairs, as the gradient for the dense matrix `like`."""
        (a, b), (c, d) = lefts, rights
        return a[..., :, None] * c[..., None, :] + b[..., :, None] * d[..., None, :]

    def on_matrix(self, by_rows: Sequence[AnyArray], by_columns: Sequence[AnyArray]) -> AnyArray:
        """Do so for the call's matrix, which may be the entries on a pattern."""
        return self.outer_sum(self.call.matrix, by_rows, by_columns)

    def like(self, array: AnyArray, other: AnyArray) -> AnyArray:
        """Bring an array to where it can be combined with the other."""
        return array

    def cleaned(self, vector: AnyArray) -> AnyArray:
        """Put zeros for a point with no answer, whose NaN must reach nothing that points share."""
        return self.where(self.sides[..., -1:] == LOST, 0, vector)

    def at_side(self, force: AnyArray, sides: AnyArray, side: int) -> AnyArray:
        """Keep the part of a force on the lower bounds, for 1, or on the upper ones, for -1."""
        return self.where(sides == side, force, 0)

    def spent_signs(self, multipliers: AnyArray) -> AnyArray:
        """Return the signs of the rows that pull and are not held, whose penalty is spent."""
        signs = 1 * (multipliers > 0) - 1 * (multipliers < 0)
        return self.where(self.row_sides == 0, signs, 0)

    def plus(self, array: AnyArray, other: AnyArray) -> AnyArray:
        return other if array is None else self.like(array, other) + other


def has_norm(named: Any) -> bool:
    return not (named.weights is None and named.metric is None and named.factor is None)


def project_forward(
    face: Face, x: AnyArray, multipliers: AnyArray, changes: Any
) -> tuple[Any, Any] | None:
    """Return the changes in x and in the multipliers, or None if nothing that matters changes."""
    force = spent = None
    row_move = _at_held_side(face, face.row_sides, changes.row_lower, changes.row_upper, x)
    bound_move = _at_held_side(face, face.column_sides, changes.lower, changes.upper, x)
    if changes.matrix is not None:
        force, activity = face.products(changes.matrix, face.cleaned(multipliers), face.cleaned(x))
        row_move = face.plus(row_move, -activity)
    if has_norm(changes):
        force = face.plus(force, _weighed(face, changes, face.cleaned(face.call.y - x)))
    if changes.penalty is not None:
        spent = face.like(changes.penalty, x) * face.spent_signs(multipliers)
        force = face.plus(force, face.products(None, spent, None)[0])
    if changes.cost is not None:
        force = face.plus(force, -face.like(changes.cost, x))
    moves = changes.y, force, row_move, bound_move
    if all(each is None for each in moves):
        return None
    _, move, row_force, _ = face.solve(MOVE | ROW_FORCE, *moves)
    return move, face.plus(spent, -row_force)


def project_backward(
    face: Face,
    x: AnyArray,
    multipliers: AnyArray,
    by_x: AnyArray,
    by_multipliers: AnyArray,
    needs: Any,
) -> dict[str, AnyArray]:
    """Return the gradients that are needed, by name, from those for x and for the multipliers."""
    wanted = (
        WEIGHED_MOVE * bool(needs.y)
        | MOVE * bool(needs.penalty or needs.cost)
        | ROW_FORCE * bool(needs.row_lower or needs.row_upper)
        | BOUND_FORCE * bool(needs.lower or needs.upper)
    )
    row_move = None if by_multipliers is None else -by_multipliers
    by_y, move, row_force, bound_force = face.solve(wanted, None, by_x, row_move, None)
    found = {"y": by_y}
    if needs.matrix:
        by_rows, by_columns = (face.cleaned(multipliers), -row_force), (move, face.cleaned(x))
        found["matrix"] = face.on_matrix(by_rows, by_columns)
    for name, row_name, side in (("lower", "row_lower", 1), ("upper", "row_upper", -1)):
        if getattr(needs, name):
            found[name] = face.at_side(bound_force, face.column_sides, side)
        if getattr(needs, row_name):
            found[row_name] = face.at_side(row_force, face.row_sides, side)
    if needs.weights or needs.metric or needs.factor:
        found |= _by_norm(face, move, face.cleaned(face.call.y - x))
    if needs.cost:
        found["cost"] = -move
    if needs.penalty:
        activity = face.plus(by_multipliers, face.products(None, None, move)[1])
        found["penalty"] = face.spent_signs(multipliers) * face.cleaned(activity)
    return found


def solve_forward(
    face: Face, wanted: int, results: Sequence[AnyArray], changes: Any
) -> list[AnyArray]:
    """Return the changes in the results of a solve."""
    (_, move, row_force, _), force, row_move = results, changes.force, changes.row_move
    if changes.matrix is not None:
        pull, activity = face.products(changes.matrix, row_force, move)
        force, row_move = face.plus(force, -pull), face.plus(row_move, -activity)
    if has_norm(changes):
        rest = face.cleaned(face.plus(face.call.y_move, -move))
        force = face.plus(force, _weighed(face, changes, rest))
    weighed, *others = face.solve(wanted, changes.y_move, force, row_move, changes.bound_move)
    if has_norm(changes) and wanted & WEIGHED_MOVE:
        weighed = weighed + _weighed(face, changes, move)
    return [weighed, *others]


def solve_backward(
    face: Face, results: Sequence[AnyArray], cotangents: Sequence[AnyArray], needs: Any
) -> dict[str, AnyArray]:
    """Return the gradients that are needed, by name, from those for the results of a solve."""
    _, move, row_force, _ = results
    wanted = sum(bool(getattr(needs, name)) << k for k, name in enumerate(MOVES))
    forces = face.solve(wanted, *cotangents)
    found = dict(zip(MOVES, forces, strict=True))
    if needs.matrix:
        found["matrix"] = face.on_matrix((-row_force, -forces[2]), (forces[1], move))
    if needs.weights or needs.metric or needs.factor:
        found |= _by_norm(face, forces[1], face.cleaned(face.plus(face.call.y_move, -move)))
        if cotangents[0] is not None:
            for name, part in _by_norm(face, face.cleaned(cotangents[0]), move).items():
                found[name] = found[name] + part
    return found


def _at_held_side(
    face: Face, sides: AnyArray, lower: AnyArray, upper: AnyArray, like: AnyArray
) -> AnyArray:
    if lower is None and upper is None:
        return None
    at_lower, at_upper = (0.0 if each is None else face.like(each, like) for each in (lower, upper))
    return face.where(sides > 0, at_lower, at_upper)


def _weighed(face: Face, changes: Any, vector: AnyArray) -> AnyArray:
    """Multiply by the change in the norm."""
    if changes.metric is not None:
        return face.times_metric(face.like(changes.metric, vector), vector)
    found = None if changes.weights is None else face.like(changes.weights, vector) * vector
    if changes.factor is not None:
        pair = face.like(changes.factor, vector), face.like(face.call.factor, vector)
        for first, second in (pair, pair[::-1]):
            found = face.plus(found, face.times(face.times(vector, first), second.swapaxes(-1, -2)))
        return face.cleaned(found)
    return found


def _by_norm(face: Face, left: AnyArray, right: AnyArray) -> dict[str, AnyArray]:
    """Return the gradient of leftᵀ W right for the norm W."""
    if (factor := face.call.factor) is not None:
        across = [face.cleaned(face.times(each, face.like(factor, each))) for each in (right, left)]
        return {"weights": left * right, "factor": face.outer_sum(factor, (left, right), across)}
    if (metric := face.call.metric) is None:
        return {"weights": left * right}
    return {"metric": face.outer_sum(metric, (0.5 * left, right), (right, 0.5 * left))}
