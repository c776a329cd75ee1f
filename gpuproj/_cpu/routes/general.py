"""Any polyhedron. A pilot chunk tries the methods in turn, and the cheapest takes the rest.

Whichever that is, the finisher settles the points that it leaves.
"""

from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Indices
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes.pilot import History, choose_method
from gpuproj._cpu.routes.route import Memory, Steady
from gpuproj._cpu.routes.structure import Structure
from gpuproj._cpu.work import Work
from gpuproj._prepare.rows import Rows


class State(NamedTuple):
    history: History
    neighbour: _native.Neighbour | None
    is_warm: bool


class GeneralRoute:
    name = "general"

    def __init__(self, rows: Rows, careful: bool = False) -> None:
        self._structure = Structure(rows, careful)
        self.pilot_points = self._structure.costs.pilot_points()

    def elimination_tree(self) -> tuple[Indices, Indices]:
        """The row at each position, and each position's parent."""
        analysis = self._structure.analysis
        return np.array(analysis.order), np.array(analysis.parents())

    def solve(self, work: Work, memory: Memory) -> Memory:
        state: State | None = memory.state
        structure = self._structure
        methods = _native.Methods(structure.native, work.native(), state and state.neighbour)
        methods.limit_steps(work.call.most_steps)
        count = len(work.stages)
        if state is None or state.is_warm != work.is_warm:
            history, per_point = choose_method(methods, structure, work, None)
        elif memory.work_per_point is None and count > 2:
            history, per_point = choose_method(methods, structure, work, state.history)
        else:
            history, per_point = state.history, memory.work_per_point or 0
        choice = history.choice
        if work.pending():
            methods.run(choice, count)
        is_current = methods.has_new_neighbour or (
            work.call.is_last and methods.neighbour is not None
        )
        if not (
            is_current
            or choice.method in (Stage.SPARSA, Stage.CONDENSED)
            or (work.call.is_last and count <= 2)
        ):
            methods.remember()
        state = State(history, methods.neighbour, work.is_warm)
        return Memory(per_point or methods.spent / count, state)

    def steady(self, memory: Memory, is_warm: bool) -> Steady | None:
        state: State | None = memory.state
        if state is None or state.is_warm != is_warm or self._structure.calls_blas:
            return None
        return Steady(
            _native.ChosenRoute(self._structure.native, state.history.choice, state.neighbour)
        )


class PreciseRoute:
    """The last resort. It has no pilot, and learns nothing."""

    name, pilot_points = "general", 0

    def __init__(self, rows: Rows) -> None:
        self._structure = Structure(rows, careful=True)

    def solve(self, work: Work, memory: Memory) -> Memory:
        _native.Methods(self._structure.native, work.native(), None).precise(len(work.stages))
        return memory

    def steady(self, memory: Memory, is_warm: bool) -> None:
        """No call starts with it."""
