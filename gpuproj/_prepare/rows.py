"""A reduced problem."""

from gpuproj import _native
from gpuproj._base.types import Floats, Mask
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix


class Rows:
    """The rows of a reduced problem, of unit norm, with their weights in the KKT error."""

    def __init__(
        self,
        matrix: Matrix,
        bounds: Bounds,
        to_given: Floats,
        to_unit: Floats,
        is_bounded: Mask,
        problem: _native.Problem | None = None,
    ) -> None:
        self.matrix, self.to_given, self.to_unit = matrix, to_given, to_unit
        self.bounds = bounds  # the polyhedron's own, which a call may replace
        self.is_bounded = is_bounded  # the variables that have bounds, or may get them from a call
        self.problem = problem or _native.Problem(matrix.n, *matrix.entries(), to_given, to_unit)
