"""The faces of a batch of answers, and the linear system that holds on each."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._derivatives.factor import factorize_gram
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.reduction import Model

SHIFT = 1e-10  # on rows of unit norm; refinement removes its bias
MOST_REFINEMENTS = 30
STACKED_ENTRIES = 2**20
DENSE_SHARE = 0.25  # of the entries, from which LAPACK beats a sparse factorization
DENSE_PRODUCTS = 1e4  # in a face's matrix, for it to repay a call of its own


class Sides(NamedTuple):
    """For each row and variable: +1 where held at its lower bound, -1 at its upper, else 0."""

    rows: NDArray[np.int8]
    columns: NDArray[np.int8]


def find_sides(x: NDArray[Any], multipliers: Floats, bounds: Bounds) -> Sides:
    """A variable on a bound is held. An inequality is held only if its multiplier is not zero."""
    rounding = np.spacing(np.abs(x)) if x.dtype.itemsize < 8 else 0
    at_lower, at_upper = x - bounds.lower <= rounding, bounds.upper - x <= rounding
    is_equality = bounds.row_lower == bounds.row_upper
    rows = np.where(multipliers < 0, -1, (multipliers > 0) | is_equality)
    return Sides(rows.astype(np.int8), np.where(at_lower, 1, -1 * at_upper).astype(np.int8))


class FaceSystem:
    """The optimality conditions on a face, differentiated. Its solution map is symmetric."""

    def __init__(self, model: Model) -> None:
        matrix = model.matrix
        self.weights = (
            1 / model.inverse_weights if len(model.inverse_weights) else np.ones(matrix.n)
        )
        self._roots = np.sqrt(self.weights)
        scaled = matrix.with_values(matrix.values / self._roots[matrix.columns])
        self._matrix, self._norms = scaled.with_unit_rows()
        self._A = self._matrix.to_scipy()
        self._dense_products = 0
        if matrix.column_counts.mean() >= DENSE_SHARE * matrix.m:
            self._A = self._A.toarray()
            self._dense_products = int(matrix.column_counts @ matrix.column_counts)

    def solve(
        self, sides: Sides, force: Floats, row_moves: Floats, bound_moves: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """From changes in w y and in the held bounds, those in x, -multipliers and bound forces.

        Every array has one point a row.
        """
        active, free = sides.rows != 0, sides.columns == 0
        moves = np.where(free, force / self._roots, bound_moves * self._roots)
        gaps = np.where(active, row_moves / self._norms - moves @ self._A.T, 0)
        # A NaN must not reach the points that share its system.
        is_finite = np.isfinite(gaps).all(axis=1, keepdims=True)
        multipliers = np.where(
            is_finite, self._solve_rows(active, free, np.where(is_finite, gaps, 0)), np.nan
        )
        pull = multipliers @ self._A
        bound_forces = np.where(free, 0, (pull - moves) * self._roots + force)
        return (moves + free * pull) / self._roots, -multipliers / self._norms, bound_forces

    def _solve_rows(self, active: Mask, free: Mask, gaps: Floats) -> Floats:
        """Points on one face share a factor, and faces with like numbers of points share a call."""
        result = np.zeros_like(gaps)
        if not active.any():
            return result
        packed = np.ascontiguousarray(np.packbits(np.hstack([active, free]), axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, leaders, faces, counts = np.unique(keys, True, True, True)
        order = np.argsort(faces, kind="stable")
        if self._dense_products * active.mean() ** 2 * free.mean() > DENSE_PRODUCTS:
            for leader, points in zip(leaders, np.split(order, np.cumsum(counts)), strict=False):
                if active[leader].any() and free[leader].any():
                    at = points[:, None], active[leader].nonzero()[0]
                    B = self._A[at[1]].compress(free[leader], axis=1)
                    result[at] = _solve_gram(B, gaps[at].T, self._matrix.m).T
            return result
        turns = np.empty_like(faces)
        turns[order] = np.arange(len(faces)) - (np.cumsum(counts) - counts)[faces[order]]
        kinds = np.ceil(np.log2(counts))
        stack = max(1, STACKED_ENTRIES // (len(self._matrix.values) + sum(self._A.shape)))
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            for group in np.split(alike, range(stack, len(alike), stack)):
                points = np.flatnonzero(np.isin(faces, group))
                places = np.searchsorted(group, faces[points]), slice(None), turns[points]
                right = np.zeros((len(group), self._matrix.m, counts[group].max()))
                right[places] = gaps[points]
                result[points] = self._solve_stack(active, free, leaders[group], right)[places]
        return result

    def _solve_stack(self, active: Mask, free: Mask, leaders: Indices, right: Floats) -> Floats:
        """The faces of `leaders`, as one block-diagonal system with several right-hand sides."""
        active, matrix, solution = active[leaders], self._matrix, np.zeros_like(right)
        block, entry = np.nonzero(active[:, matrix.rows] & free[leaders][:, matrix.columns])
        if not len(entry):
            return solution
        numbers = np.cumsum(active).reshape(active.shape) - 1
        places = numbers[block, matrix.rows[entry]], block * matrix.n + matrix.columns[entry]
        B = sp.csr_array((matrix.values[entry], places), (active.sum(), len(leaders) * matrix.n))
        solution[active] = _solve_gram(B, right[active], matrix.m)
        return solution


def _solve_gram(B: Any, goal: Floats, block: int) -> Floats:
    solve = factorize_gram(B, SHIFT, block)
    found = solve(goal)
    for _ in range(MOST_REFINEMENTS):
        pull = B.T @ found
        correction = solve(goal - B @ pull)
        found += correction
        if np.abs(B.T @ correction).max() <= 1e-8 * np.abs(pull).max():
            break
    return found
