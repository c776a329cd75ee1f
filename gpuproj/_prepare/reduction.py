"""The problem that the kernels solve: presolved, with weights in the columns and unit rows."""

from functools import cached_property

import numpy as np

from gpuproj import _native
from gpuproj._bounds import Bounds
from gpuproj._matrix import Matrix
from gpuproj._prepare.duplicates import Merges, merge_duplicate_rows
from gpuproj._prepare.presolve import Presolved, join_pushes
from gpuproj._routes.route import Rows
from gpuproj._types import Floats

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

    @cached_property
    def offset(self) -> float:
        """About how far the furthest constraint keeps x from the origin."""
        row_lower, row_upper, lower, upper = self.bounds
        by_row = np.maximum(row_lower, -row_upper) / self.row_maxima
        return float(max(by_row.max(initial=0), lower.max(), -upper.min()))


class Reduction:
    """Without `presolve` every row and column stays, so that it holds for any bounds."""

    def __init__(self, model: Model, presolve: bool) -> None:
        m, n = model.matrix.m, model.matrix.n
        presolved = Presolved(model.matrix, model.bounds)
        merges = Merges.none(m)
        kept_columns = np.ones(n, bool)
        if presolve:
            # Infinite bounds meet in these sums, and the tests are written to fail on NaN.
            with np.errstate(invalid="ignore", over="ignore"):
                presolved.reduce()
                merges = merge_duplicate_rows(presolved)
            kept_columns = presolved.matrix.column_counts > 0
        self._kept_rows, self.columns = (
            np.flatnonzero(presolved.kept_rows),
            np.flatnonzero(kept_columns),
        )
        self.tightened_bounds = model.bounds._replace(lower=presolved.lower, upper=presolved.upper)

        row_numbers = np.where(presolved.kept_rows, np.cumsum(presolved.kept_rows) - 1, -1)
        rows, columns, values = presolved.matrix.entries()
        if len(self.columns) < n:
            columns = (np.cumsum(kept_columns) - 1)[columns]
        matrix = Matrix(len(self._kept_rows), len(self.columns), row_numbers[rows], columns, values)
        matrix, multiplier_unit = self._scale(matrix, model.inverse_weights)
        bounds = self.scale_bounds(
            Bounds(presolved.row_lower, presolved.row_upper, presolved.lower, presolved.upper)
        )
        self.keeps_x = len(self.columns) == n and not len(self.column_scales)

        reduced_rows = row_numbers[merges.leaders]
        in_play = np.flatnonzero(reduced_rows >= 0)
        norms = np.ones(m)  # of the caller's rows, over that of their reduced row
        norms[in_play] = self.row_norms[reduced_rows[in_play]] * merges.ratios[in_play]
        to_given, to_unit = np.zeros((2, matrix.m))
        for weights, scales in ((to_given, norms), (to_unit, norms / model.row_maxima)):
            np.maximum.at(weights, reduced_rows[in_play], np.abs(scales[in_play]))
        self.row_factors = multiplier_unit / norms
        self.rows = Rows(matrix, bounds, to_given, to_unit, presolve)
        self.mapping = _native.Mapping(
            self.columns,
            self.column_scales,
            model.inverse_weights,
            reduced_rows,
            self.row_factors,
            merges.lower_sources[self._kept_rows],
            merges.upper_sources[self._kept_rows],
        )
        if presolved.pushes:
            self.mapping.set_pushes(n, *join_pushes(presolved.pushes))

    def scale_bounds(self, bounds: Bounds) -> Bounds:
        """Bounds in the caller's numbering and units, taken to those of the reduced problem."""
        rows = [side.take(self._kept_rows, axis=-1) / self.row_norms for side in bounds[:2]]
        columns = [side.take(self.columns, axis=-1) for side in bounds[2:]]
        if len(self.column_scales):
            columns = [side / self.column_scales for side in columns]
        return Bounds(*rows, *columns)

    def _scale(self, matrix: Matrix, inverse_weights: Floats) -> tuple[Matrix, float]:
        """The scaled matrix, and the least weight, which the reduced problem takes as 1."""
        self.column_scales, least_weight = NO_WEIGHTS, 1.0
        if len(inverse_weights):
            least_weight = 1 / inverse_weights.max()
            self.column_scales = np.sqrt(inverse_weights[self.columns] * least_weight)
            matrix = matrix.with_values(matrix.values * self.column_scales[matrix.columns])
        matrix, self.row_norms = matrix.with_unit_rows()
        return matrix, least_weight
