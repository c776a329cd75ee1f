"""What every way of solving a reduced problem has in common."""

from dataclasses import dataclass
from typing import Any, Protocol

from gpuproj import _native
from gpuproj._bounds import Bounds
from gpuproj._matrix import Matrix
from gpuproj._types import Floats
from gpuproj._work import Work


class Rows:
    """The rows of a reduced problem, of unit norm, with their weights in the KKT error."""

    def __init__(
        self,
        matrix: Matrix,
        bounds: Bounds,
        to_given: Floats,
        to_unit: Floats,
        presolved: bool,
        problem: _native.Problem | None = None,
    ) -> None:
        self.matrix, self.to_given, self.to_unit = matrix, to_given, to_unit
        self.bounds = bounds  # the polyhedron's own, which a call may replace
        self.presolved = presolved  # which means shared bounds, and no fixed variable
        self.problem = problem or _native.Problem(matrix.n, *matrix.entries(), to_given, to_unit)


@dataclass(frozen=True)
class Memory:
    """What a route has learned from earlier points. Chunks share it, so it never changes.

    Work is counted, in units of about one sparse multiply-add, so that decisions repeat.
    """

    work_per_point: float | None = None  # None asks for a pilot chunk
    state: Any = None  # the route's own
    size: float = 0.0  # the largest magnitude in the points that it has learned from


class Route(Protocol):
    name: str
    pilot_points: int  # how many points it needs to see before chunks may run side by side

    def solve(self, work: Work, memory: Memory) -> Memory:
        """Settle the pending points of `work`, unless the call is stopped first."""
