"""Luo and Tseng's Example 4.2, on a product of simplices."""

from typing import Any

import numpy as np

from gpuproj._minimize.method import Proposal, StructuredMethod
from gpuproj._minimize.region import Region
from gpuproj._minimize.space import Space
from gpuproj._model.polyhedron import parts_of


class Bertsekas(StructuredMethod):
    """Luo and Tseng's Example 4.2. Variables outside every simplex take a plain projected step."""

    name = "bertsekas"

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        space = self.space
        matrix, xp = space.matrix, space.xp
        # Each simplex's variables, padded by repeating its last.
        ranks = np.minimum(np.arange(matrix.row_counts.max()), matrix.row_counts[:, None] - 1)
        self._members = xp.asarray(matrix.columns[matrix.row_starts[:-1, None] + ranks])
        self._coefficients = xp.asarray(matrix.values[matrix.row_starts[:-1]])
        owners = np.zeros(matrix.n, np.int64)
        owners[matrix.columns] = matrix.rows
        self._owners = xp.asarray(owners)
        self._simplices, self._variables = (xp.asarray(np.arange(k)) for k in (matrix.m, matrix.n))

    @staticmethod
    def misfit(space: Space) -> str | None:
        P, matrix = space.polyhedron, parts_of(space.polyhedron).matrix
        need = "a simplex or a product of them: equalities on separate variables, each with equal"
        need += " coefficients, finite lower bounds and no upper bound that can bind"
        if not (matrix.m and matrix.row_counts.all() and matrix.column_counts.max() == 1):
            return need
        first, lower = matrix.values[matrix.row_starts[:-1]], P.lower[matrix.columns]
        if (P.row_lower != P.row_upper).any() or (matrix.values != first[matrix.rows]).any():
            return need
        if np.isinf(lower).any():
            return need
        spare = P.row_lower / first - matrix.row_sums(lower)
        return need if (P.upper[matrix.columns] < lower + spare[matrix.rows]).any() else None

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        space, candidates = self.space, gradient[:, self._members]
        multipliers = candidates.min(axis=2) / self._coefficients  # (4.3)
        target = space.clip(x - step * (gradient - space.pull(multipliers)))  # (4.4)
        pivots = self._members[self._simplices, candidates.argmin(axis=2)]
        missing = (space.row_lower - space.activity(target)) / self._coefficients  # (4.5)
        is_pivot = pivots[:, self._owners] == self._variables
        return Proposal(
            space.clip(target + is_pivot * missing[:, self._owners]), multipliers, None, is_pivot
        )
