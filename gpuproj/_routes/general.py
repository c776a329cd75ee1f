"""Any polyhedron. A pilot chunk tries the methods in turn, and the cheapest takes the rest.

Whichever that is, the finisher settles the points that it leaves.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._lanes import wide_kernels
from gpuproj._routes.methods import Methods, Neighbour
from gpuproj._routes.route import Memory, Rows
from gpuproj._routes.structure import Structure
from gpuproj._stats import Stage
from gpuproj._types import Indices
from gpuproj._work import PENDING, Work

COLD_NEWTON_STEPS, WARM_NEWTON_STEPS, MOST_NEWTON_STEPS = 8, 3, 50
# From cold, the finisher is either done at once or far slower than the interior method.
COLD_PATIENCE = 0.08
PILOT_WORK = 3e7
TRIAL_OVERHEAD = 2e5  # of one more method: its set-up, and Python


class Choice(NamedTuple):
    method: Stage
    steps: float = 0  # that a point may take in it, before it is handed on


class State(NamedTuple):
    choice: Choice
    neighbour: Neighbour | None
    is_warm: bool


class GeneralRoute:
    name = "general"

    def __init__(self, rows: Rows, careful: bool = False) -> None:
        """With `careful`, dense columns fill the factor rather than cost it digits."""
        self._structure = Structure(rows, careful)
        self._lanes = wide_kernels().lanes
        self.pilot_points = 3 * self._lanes if self._structure.fits_lanes else 2
        # Where points are cheap, a second chunk's overhead outweighs a longer wait for the pool.
        if (cheap := int(PILOT_WORK / self._structure.finisher_guess)) >= 8 * self._lanes:
            self.pilot_points = min(cheap // self._lanes, 32) * self._lanes

    def new_finisher(self) -> _native.Finisher:
        return self._structure.new_finisher()

    def elimination_tree(self) -> tuple[Indices, Indices]:
        """The row at each position, and each position's parent."""
        analysis = self._structure.analysis
        return np.array(analysis.order), np.array(analysis.parents())

    def solve(self, work: Work, memory: Memory) -> Memory:
        state: State | None = memory.state
        methods = Methods(self._structure, work, state.neighbour if state else None)
        count = len(work.stages)
        if state is None or state.is_warm != work.is_warm:
            choice, per_point = self._explore(methods, tries_sparsa=True)
        elif memory.work_per_point is None and count > 2:
            choice, per_point = self._explore(methods, state.choice.method == Stage.SPARSA)
        else:
            choice, per_point = state.choice, memory.work_per_point or 0
        if work.pending():
            self._run(methods, choice, count)
        is_current = methods.has_new_neighbour or (
            work.call.is_last and methods.neighbour is not None
        )
        if not (is_current or choice.method == Stage.SPARSA or (work.call.is_last and count <= 2)):
            methods.remember()
        state = State(choice, methods.neighbour, work.is_warm)
        return Memory(per_point or methods.spent / count, state)

    def _run(self, methods: Methods, choice: Choice, head: int) -> None:
        if choice.method == Stage.SPARSA:
            methods.sparsa(head, choice.steps)
        elif choice.method == Stage.INTERIOR:
            methods.interior(head)
        else:
            methods.share_face(head)
        if choice.method == Stage.NEWTON:
            methods.newton(head, math.ceil(choice.steps))
        methods.settle(head, patience=2)

    def _explore(self, methods: Methods, tries_sparsa: bool) -> tuple[Choice, float]:
        """Solve the first points by several methods. Returns the best, and its work a point."""
        work, structure, lanes = methods.work, self._structure, self._lanes
        rival = lanes * structure.finisher_guess
        if structure.fits_lanes:
            steps = WARM_NEWTON_STEPS if work.is_warm else COLD_NEWTON_STEPS
            rival = min(rival, steps * structure.newton_step)
        sparsa = Choice(Stage.SPARSA, rival / structure.sparsa_step)
        if tries_sparsa:
            head = work.reach(2)
            if (passes := methods.sparsa(head, sparsa.steps)) <= sparsa.steps and not work.pending(
                head
            ):
                return sparsa, passes * structure.sparsa_step / lanes

        costs: dict[Choice, float] = {}
        if methods.neighbour is None or work.is_warm:
            # Some points finish fastest from SpaRSA's opening steps, with no neighbour at all.
            costs[sparsa] = rival / 8 / lanes + self._solve_first(methods)
        if not work.pending():
            return Choice(Stage.FINISHER), 0
        costs[Choice(Stage.FINISHER)], finisher_steps = self._try_finisher(methods)
        if min(costs.values()) * lanes < TRIAL_OVERHEAD:
            return min(costs.items(), key=operator.itemgetter(1))
        if min(costs.values()) > 0.8 * methods.interior_work(lanes) / lanes:
            costs[Choice(Stage.INTERIOR)] = self._try(methods, Choice(Stage.INTERIOR))
        # Where it works at all, Newton's method takes about as many steps as the finisher.
        affordable = lanes * min(costs.values()) / structure.newton_step
        if structure.fits_lanes and 1.5 * (finisher_steps or methods.interior_steps) < affordable:
            newton = Choice(Stage.NEWTON, min(affordable, MOST_NEWTON_STEPS))
            costs[newton] = self._try(methods, newton)
        return min(costs.items(), key=operator.itemgetter(1))

    def _solve_first(self, methods: Methods) -> float:
        """Find the batch its neighbour. Returns the finisher's work for that, if it sufficed."""
        work, rows, before = methods.work, self._structure.rows, methods.spent
        if rows.presolved and not work.is_warm and work.pending() > 4 and methods.has_interior:
            # The mean is nearer to the points than they are to each other.
            methods.work = work.centroid(rows.problem)
        head = methods.work.reach(1)
        patience = 1 if work.is_warm else COLD_PATIENCE
        methods.finish(head, patience * methods.interior_work(1) + 2 * TRIAL_OVERHEAD)
        spent = math.inf if methods.work.pending(head) else methods.spent - before
        methods.settle(head, patience=0)
        if work.pending():
            methods.remember()
        methods.work, work.clock = work, methods.work.clock
        return spent

    def _try_finisher(self, methods: Methods) -> tuple[float, float]:
        """Its work and its iterations for one point. The latter are 0 where it finished none."""
        work, before = methods.work, methods.spent
        head = work.reach(self._lanes // 2)
        outcome, iterations = work.arrays.outcome[:head], work.arrays.counters[:head, 1]
        tried, earlier = outcome == PENDING, iterations.copy()
        pending = work.pending(head)
        methods.share_face(head)
        shared, before = (methods.spent - before) / self._lanes, methods.spent
        methods.finish(head, 0.7 * pending * methods.interior_work(self._lanes) / self._lanes)
        steps = (iterations - earlier)[tried & (outcome != PENDING)]
        # The point at which it gave up counts as half done.
        done = len(steps) + 0.5 * (len(steps) < pending)
        return shared + (methods.spent - before) / done, steps.sum() / max(len(steps), 1)

    def _try(self, methods: Methods, choice: Choice) -> float:
        head, before = methods.work.reach(self._lanes), methods.spent
        if (pending := methods.work.pending(head)) <= 2:
            return math.inf
        self._run(methods, choice, head)
        return (methods.spent - before) / max(pending, self._lanes / 2)
