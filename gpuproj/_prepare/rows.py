"""A reduced problem."""

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._model.matrix import Matrix


class Rows:
    """The rows of a reduced problem, of unit norm, with their weights in the KKT error."""

    def __init__(
        self,
        matrix: Matrix,
        to_given: Floats,
        to_unit: Floats,
        problem: _native.Problem | None = None,
    ) -> None:
        self.matrix, self.to_given, self.to_unit = matrix, to_given, to_unit
        self.problem = problem or _native.Problem(matrix.n, *matrix.entries(), to_given, to_unit)
