"""A polyhedron as the structured methods use it, in NumPy or in CuPy."""

from typing import Any

from gpuproj._minimize.region import Region
from gpuproj._model.matrix import Matrix
from gpuproj._model.polyhedron import parts_of
from gpuproj._pipeline import DeviceMatrix


class _HostMatrix:
    def __init__(self, matrix: Matrix) -> None:
        self._A = matrix.to_scipy()
        self._transpose = self._A.T.tocsr()

    def activity(self, x: Any) -> Any:
        return (self._A @ x.T).T

    def pull(self, multipliers: Any) -> Any:
        return (self._transpose @ multipliers.T).T


class Space:
    """The polyhedron with rows of unit norm, to which the multipliers here belong."""

    def __init__(self, region: Region) -> None:
        xp, gpu, P = region.xp, region.gpu, region.polyhedron
        self.xp, self.polyhedron, self._region, self.to_host = xp, P, region, region.to_host
        self.matrix, norms = parts_of(P).matrix.with_unit_rows()
        products = DeviceMatrix(gpu, self.matrix) if gpu else _HostMatrix(self.matrix)
        self.activity, self.pull = products.activity, products.pull
        self.norms, self.lower, self.upper = map(xp.asarray, (norms, P.lower, P.upper))
        self.row_lower = xp.asarray(P.row_lower / norms)

    def clip(self, x: Any) -> Any:
        return self.xp.clip(x, self.lower, self.upper)

    def project(self, y: Any, start: Any) -> tuple[Any, Any, Any]:
        """Project y, and return the projections, their multipliers and their errors."""
        found = self._region.project(y, start / self.norms)
        return found.x, found.multipliers * self.norms, found.error
