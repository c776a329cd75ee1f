"""The face systems under weights for each point. Those go into a matrix for each point."""

import math

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._cuda.gpu import Gpu
from gpuproj._derivatives.faces import FaceSystem, Forces, Moves, Wanted, floor_for
from gpuproj._model.helpers import are_helpers, natural_weights
from gpuproj._model.matrix import Matrix, Products

# Of a helper's natural weight. The bias grows with it, and the rounding with its inverse.
HELPER_SHARE = 1e-8


class WeightedFaces:
    """`system` is that of the matrix's pattern, with no weights."""

    def __init__(
        self,
        system: FaceSystem,
        matrix: Matrix,
        weights: AnyArray,
        entries: AnyArray,
        gpu: Gpu | None,
    ) -> None:
        self._system, self._matrix, xp = system, matrix, gpu.cupy if gpu else np
        # A point with unusable weights has no answer, and its zeros must stay zeros.
        weights = xp.where((weights >= 0) & (weights < np.inf), weights.astype(float), 1.0)
        if (spread := _spread_of(weights, gpu)) == np.inf:
            own, values = (
                each.get() if gpu and each is not None else each for each in (weights, entries)
            )
            natural = natural_weights(Products(matrix, values), own)
            weights = xp.asarray(np.where(are_helpers(own), HELPER_SHARE * natural, own))
            spread = _spread_of(weights, gpu)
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
        xp, matrix = gpu.cupy if gpu else np, self._matrix
        roots = xp.sqrt(self._weights)
        inverse = 1 / roots

        def times(table: AnyArray, factors: AnyArray) -> AnyArray:
            return None if table is None else table * factors

        if len(matrix.values):
            values = xp.asarray(matrix.values) if entries is None else entries
            entries = inverse[:, xp.asarray(matrix.columns)] * values
        scaled = Moves(times(given.force, inverse), given.row_move, times(given.bound_move, roots))
        found = self._system.solve(sides, scaled, entries, wanted, workers, gpu, self._floor)
        forces = times(found.move, inverse), found.row_force, times(found.bound_force, roots)
        return Forces(*forces).like(given)


def _spread_of(weights: AnyArray, gpu: Gpu | None) -> float:
    """Of their roots, in the worst point. It is infinite where there are helpers."""
    xp, least = gpu.cupy if gpu else np, weights.min(axis=1)
    with np.errstate(all="ignore"):
        ratios = xp.sqrt(weights.max(axis=1)) / xp.sqrt(least)
    ratios = xp.where(are_helpers(least), np.inf, ratios)
    return float((gpu.download(ratios) if gpu else ratios).max(initial=1))
