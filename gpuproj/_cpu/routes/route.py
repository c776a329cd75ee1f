"""What every way of solving a reduced problem has in common."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from gpuproj import _native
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
    estimated_work: float = 0.0  # for a point, in a route that counts none


class Steady(NamedTuple):
    """A route that has no more to decide."""

    route: _native.Route
    scale: _native.OrdinaryScale | None = None  # that it needs of the points


class Route(Protocol):
    name: str
    pilot_points: int  # how many points it needs to see before chunks may run side by side

    def solve(self, work: Work, memory: Memory) -> Memory:
        """Settle the pending points of `work`, unless the call is stopped first."""

    def steady(self, memory: Memory, is_warm: bool) -> Steady | None:
        """What a prepared call may run, from that memory on."""


class FixedRoute:
    """One native method, which learns nothing."""

    pilot_points = 0

    def __init__(self, name: str, native: _native.Route, estimated_work: float = 0.0) -> None:
        self.name, self._native, self._estimated_work = name, native, estimated_work

    def solve(self, work: Work, memory: Memory) -> Memory:
        self._native.solve(work.native())
        return replace(memory, estimated_work=self._estimated_work)

    def steady(self, memory: Memory, is_warm: bool) -> Steady:
        return Steady(self._native)
