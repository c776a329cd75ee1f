"""A call in the metric diag(d) + F F', as a weighted one in x and t = F'x.

Each column of F is brought to a length of about 1, and its square is then the weight of its t. The
cost of t stands for the point F'y, so that it has float64's digits whatever y's dtype is.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.arguments import (
    ARGUMENTS,
    MATRICES,
    NORMS,
    ending_of,
    joint_leading_shape,
    require_compatible,
)
from gpuproj._cuda import stacks
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._model import low_rank
from gpuproj._model.low_rank import LowRank
from gpuproj._model.matrix import Matrix
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline.lifting import FILLERS, lifted_sides, side_by_side

Projector = TypeVar("Projector")
Arrays = Mapping[str, AnyArray]
KEPT_PROJECTORS = 4


class LowRanks(Generic[Projector]):
    """One projector's lifted ones, which `make` builds from a polyhedron and its weights.

    Its `own` metric serves the calls that bring none.
    """

    def __init__(
        self,
        P: Polyhedron,
        own: LowRank | None,
        make: Callable[[Polyhedron, Floats | None], Projector],
    ) -> None:
        self.polyhedron, self.own, self.make = P, own, make
        self.projectors, self.own_terms = Recent(KEPT_PROJECTORS), own and _terms_of(own, np)

    def applies_to(self, names: Collection[str]) -> bool:
        return "factor" in names or bool(self.own and set(NORMS).isdisjoint(names))


class Lifted(Generic[Projector]):
    """One call's `projector` in the new variables, and the `data` that replace its own."""

    def __init__(
        self, known: LowRanks[Projector], given: Arrays, shape: tuple[int, ...], gpu: Gpu | None
    ) -> None:
        self._gpu, self._xp = gpu, (xp := gpu.cupy if gpu else np)
        require_compatible(given)
        parts = parts_of(sized_for(known.polyhedron, shape))
        if shape[-1:] != (n := parts.matrix.n,):
            raise ValueError(f"Y must have shape (..., {n}), but its shape is {shape}")
        self._matrix, is_own = parts.matrix, "factor" not in given
        metric = known.own if is_own else LowRank(given["weights"], given["factor"])
        assert metric
        low_rank.require_shapes(metric.diagonal.shape, metric.factor.shape, n)
        if not (gpu or is_own) and low_rank.is_shared(metric):
            metric = low_rank.checked(metric, n)
        _require_one_batch(shape[:-1], metric.diagonal.shape[:-1], metric.factor.shape[:-2])
        terms = known.own_terms if is_own and known.own_terms else _terms_of(metric, xp)
        self._weights, self._rows = terms
        self.m, self.n, self.rank = parts.matrix.m, n, metric.factor.shape[-1]

        def make() -> Projector:
            is_dense = "A" in given
            A = np.ones((self.m, n)) if is_dense else parts.matrix.to_scipy()
            rows = self._rows if is_fixed else np.ones((self.rank, n))
            whole = sp.block_array([[sp.csr_array(A), None], [rows, -sp.eye_array(self.rank)]])
            sides = parts.bounds._asdict().items()
            bounds = (np.r_[side, np.full(self.rank, FILLERS[name])] for name, side in sides)
            return known.make(Polyhedron(whole, *bounds), self._weights if is_own else None)

        is_fixed = is_own and given.keys().isdisjoint(MATRICES)
        self.projector = known.projectors.get((n, self.rank, is_own, is_fixed, "A" in given), make)
        self.data = {} if is_own else {"weights": self._weights}
        if not is_fixed:
            rows = side_by_side(self._rows, np.full(1, -1.0), xp)
            rows = rows.reshape(*rows.shape[:-2], self.rank * (n + 1))
            self.data["entries"] = side_by_side(_entries_of(given, parts.matrix), rows, xp)

    def arguments(self, given: Arrays) -> dict[str, AnyArray]:
        """Lift all of a projection's arrays."""
        Y, xp, found = given["Y"], self._xp, dict(self.data)
        for name in given.keys() & FILLERS:
            ending = ending_of(name, self._matrix)
            joint_leading_shape(name, given[name].shape, ending, Y.shape[:-1])
            whole = xp.broadcast_to(given[name], (*given[name].shape[:-1], *ending))
            found[name] = side_by_side(whole, np.full(self.rank, FILLERS[name], float), xp)
        cost = given.get("cost", np.zeros(1))
        joint_leading_shape("cost", cost.shape, (self.n,), Y.shape[:-1])
        cost = xp.broadcast_to(constant(xp, cost), (*cost.shape[:-1], self.n))
        with np.errstate(all="ignore"):
            pull = constant(xp, self._weights)[..., self.n :] * self._times_rows(Y, True)
        zeros = np.zeros(self.rank, "f" if Y.dtype.char == "f" else float)
        return found | {"Y": side_by_side(Y, zeros, xp), "cost": side_by_side(cost, -pull, xp)}

    def solve_faces(
        self,
        sides: AnyArray,
        moves: Sequence[AnyArray],
        wanted: Sequence[bool],
        solve: Callable[[Projector, Arrays, Sequence[bool]], Sequence[AnyArray]],
    ) -> list[AnyArray]:
        """Solve the systems of derivatives.py. `solve` does so for a projector's named arrays."""
        xp, (y_move, force, row_move, bound_move) = self._xp, moves
        if y_move is not None:
            force = self.weigh(y_move) if force is None else force + self.weigh(y_move)
        named = {"force": force, "row_move": row_move, "bound_move": bound_move}
        system = {
            name: side_by_side(each, np.zeros(self.rank, each.dtype), xp)
            for name, each in named.items()
            if each is not None
        }
        system |= {"sides": lifted_sides(sides, self.m, self.rank, xp), **self.data}
        found = solve(self.projector, system, (False, wanted[0] or wanted[1], *wanted[2:]))
        move, *forces = (
            None if each is None else xp.ascontiguousarray(each[..., :width])
            for each, width in zip(found[1:], (self.n, self.m, self.n), strict=True)
        )
        return [self.weigh(move) if wanted[0] else None, move if wanted[1] else None, *forces]

    def weigh(self, moves: AnyArray) -> AnyArray:
        xp, weights = self._xp, constant(self._xp, self._weights)
        with np.errstate(all="ignore"):
            across = weights[..., self.n :] * self._times_rows(moves, True)
            found = weights[..., : self.n] * moves + self._times_rows(across, False)
        # The metric of a point with no answer may be NaN, and its zeros must stay zeros.
        return xp.where((moves == 0).all(axis=-1, keepdims=True), 0, found).astype(moves.dtype)

    def _times_rows(self, vectors: AnyArray, is_turned: bool) -> AnyArray:
        rows, xp = constant(self._xp, self._rows), self._xp
        if not self._gpu:
            rows = rows.swapaxes(-1, -2) if is_turned else rows
            return vectors @ rows if rows.ndim == 2 else (vectors[..., None, :] @ rows)[..., 0, :]
        leading = np.broadcast_shapes(vectors.shape[:-1], rows.shape[:-2])
        count, width = math.prod(leading), self.rank if is_turned else self.n
        left = xp.broadcast_to(vectors.astype(float), (*leading, vectors.shape[-1]))
        right = rows if rows.ndim == 2 else xp.broadcast_to(rows, (*leading, *rows.shape[-2:]))
        right = right.reshape(1 if rows.ndim == 2 else count, self.rank, self.n)
        if not count * self.rank:
            return xp.zeros((*leading, width))
        found = stacks.multiply(self._gpu, left.reshape(count, 1, -1), right, is_turned)
        return found.reshape(*leading, width)


def _require_one_batch(*leading: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(
            "the points, the diagonal and the factor have the leading shapes "
            f"{', '.join(map(str, leading))}, which do not broadcast"
        ) from None


def _terms_of(metric: LowRank, xp: Any) -> tuple[AnyArray, AnyArray]:
    """Return the weights of x and t, and the rows that make t of x."""
    factor = metric.factor.astype(float)
    diagonal = xp.broadcast_to(metric.diagonal, (*metric.diagonal.shape[:-1], factor.shape[-2]))
    with np.errstate(all="ignore"):
        squares = (factor * factor).sum(axis=-2)
        heaviest = xp.maximum(diagonal.max(axis=-1, keepdims=True).astype(float), 1e-200)
        # Powers of two, so that no digit changes.
        lengths = xp.exp2(xp.rint(0.5 * xp.log2(xp.where(squares == 0, heaviest, squares))))
        rows = xp.ascontiguousarray(xp.swapaxes(factor, -1, -2) / lengths[..., None])
    return side_by_side(diagonal, lengths * lengths, xp), rows


def _entries_of(given: Arrays, matrix: Matrix) -> AnyArray:
    for name in given.keys() & MATRICES:
        own, ending = given[name], ending_of(name, matrix)
        joint_leading_shape(name, own.shape, ending, ())
        return own.reshape(*own.shape[: -len(ARGUMENTS[name].axes)], math.prod(ending))
    return matrix.values
