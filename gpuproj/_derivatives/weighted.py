"""The face systems under weights for each point, on the CPU. Those go into its matrix."""

import math

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._cuda.gpu import Gpu
from gpuproj._derivatives.faces import FaceSystem, Forces, Moves, Wanted, floor_for
from gpuproj._model.helpers import are_helpers, with_slight_helpers
from gpuproj._model.matrix import Matrix, Products


class WeightedFaces:
    """The `Faces` for a call's weights. `system` is that of the matrix's pattern, with none."""

    def __init__(
        self, system: FaceSystem, matrix: Matrix, weights: AnyArray, entries: AnyArray
    ) -> None:
        self._system, self._matrix = system, matrix
        # A point with unusable weights has no answer, and its zeros must stay zeros.
        weights = np.where((weights >= 0) & (weights < np.inf), weights.astype(float), 1.0)
        if (spread := _spread_of(weights)) == np.inf:
            weights = with_slight_helpers(Products(matrix, entries), weights)
            spread = _spread_of(weights)
        self._weights = weights
        self._floor = floor_for(
            2.0 ** math.ceil(math.log2(min(spread, 1e100)))
        )  # so that few occur

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        return (moves * self._weights).astype(moves.dtype)

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        matrix, roots = self._matrix, np.sqrt(self._weights)
        inverse = 1 / roots

        def times(table: AnyArray, factors: AnyArray) -> AnyArray:
            return None if table is None else table * factors

        if len(matrix.values):
            values = matrix.values if entries is None else entries
            entries = inverse[:, matrix.columns] * values
        scaled = Moves(times(given.force, inverse), given.row_move, times(given.bound_move, roots))
        found = self._system.solve(sides, scaled, entries, wanted, workers, None, self._floor)
        forces = times(found.move, inverse), found.row_force, times(found.bound_force, roots)
        return Forces(*forces).like(given)


def _spread_of(weights: AnyArray) -> float:
    """Return the largest ratio of the weights' roots in any point, or infinity with helpers."""
    least = weights.min(axis=1)
    with np.errstate(all="ignore"):
        ratios = np.sqrt(weights.max(axis=1)) / np.sqrt(least)
    return float(np.where(are_helpers(least), np.inf, ratios).max(initial=1))
