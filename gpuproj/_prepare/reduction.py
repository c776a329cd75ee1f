"""The problem that the kernels solve: presolved, with weights in the columns and unit rows."""

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.types import Floats
from gpuproj._model.bounds import Bounds
from gpuproj._model.helpers import are_helpers
from gpuproj._model.matrix import Matrix
from gpuproj._model.metric import Metric
from gpuproj._model.scales import Blocks
from gpuproj._prepare.rows import Rows

NO_WEIGHTS = np.empty(0)
SLIGHT = 1e-10  # of the largest weight. A smaller one is as good as zero


class Model:
    """The caller's own data, which answers are certified on.

    With `is_pattern`, each point brings the matrix's values. It also brings the `terms`. With a
    `metric`, the weights are its diagonal.
    """

    def __init__(
        self,
        matrix: Matrix,
        bounds: Bounds,
        weights: Floats | None,
        is_pattern: bool = False,
        terms: frozenset[str] = frozenset(),
        metric: Metric | None = None,
    ) -> None:
        self.matrix, self.bounds, self.weights = matrix, bounds, weights
        self.is_pattern, self.terms = is_pattern, terms
        self.has_own_matrices = is_pattern or "weights" in terms  # once they are reduced
        # Whether no call is a projection, so that kernels/shared/program takes them all.
        self.is_program = bool(metric or (weights is not None and are_helpers(weights).any()))
        self.metric = metric
        self.has_slight_weights = weights is not None and weights.min() <= SLIGHT * weights.max()
        self.inverse_weights = NO_WEIGHTS if weights is None or self.is_program else 1 / weights
        self.row_maxima = matrix.row_maxima()
        self.problem = _native.Problem(
            matrix.n, *matrix.entries(), np.ones(matrix.m), 1 / self.row_maxima
        )

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.matrix)

    @cached_property
    def without_objective(self) -> "Model":
        """The model of plain projections onto the same sets."""
        return Model(self.matrix, self.bounds, None, self.is_pattern, self.terms & {"penalty"})

    def objective(self) -> _native.SharedObjective:
        if self.metric:
            return _native.SharedObjective(self.metric.diagonal, *self.metric.couplings.entries())
        return _native.SharedObjective(
            NO_WEIGHTS if self.weights is None else self.weights, self.is_program
        )


class Reduction:
    """A presolved model as a GPU needs it: the reduced `rows`, and the `mapping` to and fro."""

    def __init__(self, mapping: _native.Reduction) -> None:
        self.mapping, problem = mapping, mapping.problem
        m, n = problem.shape
        matrix = Matrix(m, n, *mapping.entries())
        self.rows = Rows(matrix, *mapping.row_weights(), problem)


def with_blocks_of_metric(model: Model, metric: Metric | None) -> _native.Problem:
    """Return the model's problem, with the blocks that rows or Q connect. None connects all."""
    matrix, n = model.matrix, model.matrix.n
    rows, columns = np.zeros(n, int), np.arange(n)
    if metric and metric.couplings.row_counts.max() < n - 1:
        rows, columns = (
            np.r_[columns, metric.couplings.rows],
            np.r_[columns, metric.couplings.columns],
        )
    order = np.lexsort((columns, rows))
    rows, columns = (
        np.r_[matrix.rows, matrix.m + rows[order]],
        np.r_[matrix.columns, columns[order]],
    )
    ones = np.ones(rows[-1] + 1)
    larger = _native.Problem(n, rows, columns, np.ones(len(rows)), ones, ones)
    return model.problem.with_blocks_of(larger)
