"""The problem that the kernels solve: presolved, with weights in the columns and unit rows."""

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._prepare.rows import Rows

NO_WEIGHTS = np.empty(0)


class Model:
    """The caller's own data, which answers are certified on."""

    def __init__(self, matrix: Matrix, bounds: Bounds, weights: Floats | None) -> None:
        self.matrix, self.bounds = matrix, bounds
        self.inverse_weights = NO_WEIGHTS if weights is None else 1 / weights
        self.row_maxima = matrix.row_maxima()
        self.problem = _native.Problem(
            matrix.n, *matrix.entries(), np.ones(matrix.m), 1 / self.row_maxima
        )


class Reduction:
    """Without `presolve` every row and column stays, so that it holds for any bounds."""

    def __init__(self, model: Model, presolve: bool) -> None:
        self.mapping = native = _native.Reduction(
            model.problem, *model.bounds, model.inverse_weights, presolve
        )
        bounds = Bounds(*native.bounds())
        matrix = Matrix(len(bounds.row_lower), len(bounds.lower), *native.entries())
        self.rows = Rows(matrix, bounds, *native.row_weights(), presolve, native.problem)
        self.tightened_bounds = Bounds(*model.bounds[:2], *native.tightened())
        # A row's factor is its multiplier over that of its reduced row.
        self.row_norms, self.column_scales, self.row_factors = native.scales()
        self.keeps_x = matrix.n == model.matrix.n and not len(self.column_scales)

    def scale_bounds(self, bounds: Bounds) -> Bounds:
        """A call's own bounds, in the units of a problem that is not presolved."""
        row_lower, row_upper, lower, upper = bounds
        if len(self.column_scales):
            lower, upper = lower / self.column_scales, upper / self.column_scales
        return Bounds(row_lower / self.row_norms, row_upper / self.row_norms, lower, upper)
