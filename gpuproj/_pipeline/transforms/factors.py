"""A dense metric Q = L L' for each point, as a change to the variables u = L'x.

In those the norm is plain. Each point has a dense matrix of its own, and the bounds on x are rows.
"""

from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.types import AnyArray
from gpuproj._cuda import stacks
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._model.matrix import Matrix


class MetricFactors:
    """The Cholesky factors of a table of `metrics`, or of one for all, on `gpu` if given."""

    def __init__(self, metrics: AnyArray, n: int, gpu: Gpu | None) -> None:
        self._gpu, self._xp, self._n = gpu, gpu.cupy if gpu else np, n
        self._metrics = self._xp.ascontiguousarray(metrics.reshape(-1, n, n), float)
        if gpu:
            self._inverses = stacks.invert_factors(gpu, self._metrics)
        else:
            _native.invert_factors(self._metrics, inverses := np.empty_like(self._metrics))
            self._inverses = inverses

    def weigh(self, moves: AnyArray) -> AnyArray:
        """Multiply each move by Q."""
        both = (self._times(moves, self._metrics, turns) for turns in (False, True))
        return 0.5 * sum(both)

    def forces_in(self, forces: AnyArray) -> AnyArray:
        """Map forces on x to forces on u. They are NaN unless the metric is positive definite."""
        return self._times(forces, self._inverses, True)

    def moves_out(self, moves: AnyArray) -> AnyArray:
        """Map moves of u to moves of x."""
        return self._times(moves, self._inverses, False)

    def entries(self, matrix: Matrix, entries: AnyArray, with_bounds: bool) -> AnyArray:
        """Return the entries of the dense matrix on u: the rows', and then the bounds'."""
        xp, n = self._xp, self._n
        values = constant(xp, matrix.values[None]) if entries is None else entries
        values, height = values if values.ndim == 2 else values[None], matrix.m + with_bounds * n
        if len(matrix.values) == height * n and not with_bounds:
            rows = xp.ascontiguousarray(values, float)
        else:
            rows = xp.zeros((len(values), height * n))
            rows[:, constant(xp, matrix.rows * n + matrix.columns)] = values
            rows[:, matrix.m * n :: n + 1] = 1
        found = self._multiply(rows.reshape(len(rows), height, n), self._inverses, True)
        return found.reshape(len(found), height * n)

    def _times(self, vectors: AnyArray, matrices: Any, is_turned: bool) -> AnyArray:
        rows = self._xp.ascontiguousarray(vectors, float)[:, None]
        return self._multiply(rows, matrices, is_turned)[:, 0]

    def _multiply(self, left: Any, right: Any, turns_right: bool) -> Any:
        if self._gpu:
            return stacks.multiply(self._gpu, left, right, turns_right)
        with np.errstate(all="ignore"):
            return left @ (right.swapaxes(1, 2) if turns_right else right)


def side_by_side(first: AnyArray, second: AnyArray, xp: Any) -> AnyArray:
    """Join two arguments by columns. Each is a table, or one vector for all points."""
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    both = [
        xp.broadcast_to(constant(xp, each), (*leading, each.shape[-1])) for each in (first, second)
    ]
    return xp.concatenate(both, axis=-1)
