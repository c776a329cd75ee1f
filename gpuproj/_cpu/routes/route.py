"""What every way of solving a reduced problem has in common."""

from dataclasses import dataclass
from typing import Any, Protocol

from gpuproj._base.types import Floats
from gpuproj._cpu.work import Work


@dataclass(frozen=True)
class Memory:
    """What a route has learned from earlier points. Chunks share it, so it never changes.

    Work is counted, in units of about one sparse multiply-add, so that decisions repeat.
    """

    work_per_point: float | None = None  # None asks for a pilot chunk
    state: Any = None  # the route's own
    size: float = 0.0  # the largest magnitude in the points that it has learned from
    block_factors: Floats | None = None  # by which the state's blocks are scaled


class Route(Protocol):
    name: str
    pilot_points: int  # how many points it needs to see before chunks may run side by side

    def solve(self, work: Work, memory: Memory) -> Memory:
        """Settle the pending points of `work`, unless the call is stopped first."""
