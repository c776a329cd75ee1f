"""A polyhedron as the descent methods use it, in NumPy or in CuPy."""

from typing import Any

import numpy as np

from gpuproj._call.status import Status
from gpuproj._model.matrix import Matrix
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core, DeviceMatrix, Gpu

USABLE_ERROR = 1e-9  # of a projection that rounding kept from its tighter tolerance


class _HostMatrix:
    def __init__(self, matrix: Matrix) -> None:
        self._A = matrix.to_scipy()
        self._transpose = self._A.T.tocsr()

    def activity(self, x: Any) -> Any:
        return (self._A @ x.T).T

    def pull(self, multipliers: Any) -> Any:
        return (self._transpose @ multipliers.T).T


class Space:
    """Its rows have unit norm, and the multipliers that it takes and gives belong to those."""

    def __init__(self, gpu: Gpu | None, P: Polyhedron, core: Core) -> None:
        self.xp = xp = gpu.cupy if gpu else np
        self.polyhedron, self._core = P, core
        self.matrix, norms = parts_of(P).matrix.with_unit_rows()
        products = DeviceMatrix(gpu, self.matrix) if gpu else _HostMatrix(self.matrix)
        self.activity, self.pull = products.activity, products.pull
        self.norms, self.lower, self.upper = map(xp.asarray, (norms, P.lower, P.upper))
        self.row_lower, self.row_upper = (
            xp.asarray(P.row_lower / norms),
            xp.asarray(P.row_upper / norms),
        )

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
