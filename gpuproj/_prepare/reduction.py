"""The problem that the kernels solve: presolved, with weights in the columns and unit rows."""

from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.types import Floats, Mask
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._model.scales import Blocks
from gpuproj._prepare.rows import Rows

NO_WEIGHTS = np.empty(0)


class Model:
    """The caller's own data, which answers are certified on.

    With `is_pattern`, each point brings the matrix's values. It also brings the terms in `own`.
    """

    def __init__(
        self,
        matrix: Matrix,
        bounds: Bounds,
        weights: Floats | None,
        is_pattern: bool = False,
        own: frozenset[str] = frozenset(),
    ) -> None:
        self.matrix, self.bounds, self.weights = matrix, bounds, weights
        self.is_pattern, self.own = is_pattern, own
        self.has_own_matrices = is_pattern or "weights" in own  # once they are reduced
        self.inverse_weights = NO_WEIGHTS if weights is None else 1 / weights
        self.row_maxima = matrix.row_maxima()
        self.problem = _native.Problem(
            matrix.n, *matrix.entries(), np.ones(matrix.m), 1 / self.row_maxima
        )

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.matrix)


class Varying(NamedTuple):
    """The rows and the variables whose bounds a call may replace. Presolve leaves those alone."""

    rows: Mask
    columns: Mask

    @classmethod
    def uniform(cls, model: Model, varies: bool) -> "Varying":
        return cls(np.full(model.matrix.m, varies), np.full(model.matrix.n, varies))

    def covers(self, other: "Varying") -> bool:
        return not ((other.rows > self.rows).any() or (other.columns > self.columns).any())


class Reduction:
    def __init__(self, model: Model, varying: Varying) -> None:
        self.varying = varying
        # With a matrix for each point, presolve can conclude nothing at all.
        kept = Varying.uniform(model, True) if model.is_pattern else varying
        self.mapping = native = _native.Reduction(
            model.problem, *model.bounds, model.inverse_weights, *kept
        )
        bounds = Bounds(*native.bounds())
        matrix = Matrix(len(bounds.row_lower), len(bounds.lower), *native.entries())
        is_bounded = (bounds.lower > -np.inf) | (bounds.upper < np.inf)
        is_bounded[varying.columns if model.is_pattern else native.varying_columns()] = True
        self.rows = Rows(matrix, bounds, *native.row_weights(), is_bounded, native.problem)
