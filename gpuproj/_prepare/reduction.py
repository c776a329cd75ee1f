"""The problem that the kernels solve: presolved, with weights in the columns and unit rows."""

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.types import Floats
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._model.scales import Blocks
from gpuproj._prepare.rows import Rows

NO_WEIGHTS = np.empty(0)


class Model:
    """The caller's own data, which answers are certified on.

    With `is_pattern`, each point brings the matrix's values. It also brings the `terms`.
    """

    def __init__(
        self,
        matrix: Matrix,
        bounds: Bounds,
        weights: Floats | None,
        is_pattern: bool = False,
        terms: frozenset[str] = frozenset(),
    ) -> None:
        self.matrix, self.bounds, self.weights = matrix, bounds, weights
        self.is_pattern, self.terms = is_pattern, terms
        self.has_own_matrices = is_pattern or "weights" in terms  # once they are reduced
        self.inverse_weights = NO_WEIGHTS if weights is None else 1 / weights
        self.row_maxima = matrix.row_maxima()
        self.problem = _native.Problem(
            matrix.n, *matrix.entries(), np.ones(matrix.m), 1 / self.row_maxima
        )

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.matrix)


class Reduction:
    """A presolved model as a GPU needs it: the reduced `rows`, and the `mapping` to and fro."""

    def __init__(self, mapping: _native.Reduction) -> None:
        self.mapping, problem = mapping, mapping.problem
        m, n = problem.shape
        matrix = Matrix(m, n, *mapping.entries())
        self.rows = Rows(matrix, *mapping.row_weights(), problem)
