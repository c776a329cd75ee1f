"""A polyhedron as the descent methods use it, in NumPy or in CuPy."""

import importlib
from typing import Any

import numpy as np

from gpuproj._call.status import Status
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core

USABLE_ERROR = 1e-9  # of a projection that rounding kept from its tighter tolerance


class Space:
    """Its rows have unit norm, and the multipliers that it takes and gives belong to those."""

    def __init__(self, xp: Any, P: Polyhedron, core: Core) -> None:
        self.xp, self.polyhedron, self._core = xp, P, core
        self.matrix, norms = parts_of(P).matrix.with_unit_rows()
        A = self.matrix.to_scipy()
        self._A, self._transpose = A, A.T.tocsr()
        if xp is not np and A.nnz:
            sparse = importlib.import_module("cupyx.scipy.sparse")
            self._A, self._transpose = sparse.csr_matrix(A), sparse.csr_matrix(self._transpose)
        self.norms, self.lower, self.upper = map(xp.asarray, (norms, P.lower, P.upper))
        self.row_lower, self.row_upper = (
            xp.asarray(P.row_lower / norms),
            xp.asarray(P.row_upper / norms),
        )

    def activity(self, x: Any) -> Any:
        return self._times(self._A, x)

    def pull(self, multipliers: Any) -> Any:
        return self._times(self._transpose, multipliers)

    def _times(self, matrix: Any, rows: Any) -> Any:
        return (matrix @ rows.T).T if matrix.nnz else self.xp.zeros((len(rows), matrix.shape[0]))

    def clip(self, x: Any) -> Any:
        return self.xp.clip(x, self.lower, self.upper)

    def project(self, y: Any, start: Any = None) -> tuple[Any, Any, Any]:
        """The projections, their multipliers, and on the host their statuses."""
        result = self._core.project(y, None if start is None else start / self.norms)
        status = result.status.copy()
        if (doubtful := status == Status.INACCURATE).any():
            status[doubtful & (self.to_host(result.error) <= USABLE_ERROR)] = Status.SOLVED
        return result.x, result.multipliers * self.norms, status

    def residual(self, x: Any, reduced_gradient: Any, multipliers: Any) -> Any:
        """Luo and Tseng's (1.7). An inequality counts as an equality with a bounded slack."""
        activity = self.activity(x)
        # x - clip(x - g), in a form in which a large x does not swallow g.
        by_column = self.xp.clip(reduced_gradient, x - self.upper, x - self.lower)
        by_row = self.xp.clip(multipliers, activity - self.row_upper, activity - self.row_lower)
        return self.norm(by_column) + self.norm(by_row)

    def steepness(self, x: Any, gradient: Any, among: Any) -> Any:
        """On the host, the largest |among| where no bound holds x against the gradient.

        A huge penalty on a variable that it has driven to its bound must not set the others' scale.
        """
        is_held = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        free, every = (
            self.to_host(self.xp.abs(each).max(axis=1))
            for each in (self.xp.where(is_held, 0, among), among)
        )
        return np.where(free > 0, free, every)

    def norm(self, rows: Any) -> Any:
        return self.xp.sqrt((rows * rows).sum(axis=1))

    def to_host(self, array: Any) -> Any:
        return array if self.xp is np else array.get()
