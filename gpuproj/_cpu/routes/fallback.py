"""A route for special structure, with the general route behind it for the points that it leaves."""

from dataclasses import replace

from gpuproj._base.locks import new_lock
from gpuproj._cpu.routes.general import GeneralRoute
from gpuproj._cpu.routes.route import Memory, Route, Steady
from gpuproj._cpu.routes.scales import WithOneScale
from gpuproj._cpu.work import Work
from gpuproj._prepare.rows import Rows


class WithFallback:
    def __init__(self, special: Route, rows: Rows) -> None:
        self.name, self.pilot_points = special.name, special.pilot_points
        self._special, self._rows = special, rows
        self._general: Route | None = None
        self._lock = new_lock()

    def steady(self, memory: Memory, is_warm: bool) -> Steady | None:
        return self._special.steady(memory, is_warm)

    def solve(self, work: Work, memory: Memory) -> Memory:
        memory = self._special.solve(work, memory)
        if work.pending() and not work.call.stop.requested():
            with self._lock:
                self._general = self._general or WithOneScale(GeneralRoute(self._rows), self._rows)
            memory = self._general.solve(work, memory)
        return replace(memory, work_per_point=None)
