"""The general route's kernels, run on the first few points of a chunk, with their work counted."""

import math
from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.stats import Stage
from gpuproj._cpu.lanes import kernels_for, wide_kernels
from gpuproj._cpu.routes import costs
from gpuproj._cpu.routes.structure import Structure
from gpuproj._cpu.work import FINISHED, PENDING, Work

MOST_INTERIOR_STEPS = 250
INTERIOR_DOUBT = 3e-7  # relative to y: below this, Newton's method needs a step or two
INTERIOR_SHIFT = 1e-12  # with less, rounding shortens its last steps on a singular face
POLISH_STEPS = 4
PRECISE_DOUBT, PRECISE_SHIFT, MOST_PRECISE_STEPS, PRECISE_POLISH_STEPS = 1e-11, 1e-19, 100, 8


class Choice(NamedTuple):
    method: Stage
    steps: float = 0  # that a point may take in it, before it is handed on


class Neighbour(NamedTuple):
    """A solved point. Its finisher holds the factor of its face, and only copies of it move on."""

    finisher: _native.Finisher
    multipliers: Floats


class Methods:
    """Each method takes `head`, and works on the pending points among that many."""

    def __init__(self, structure: Structure, work: Work, neighbour: Neighbour | None) -> None:
        self.structure, self.costs, self.work = structure, structure.costs, work
        self.neighbour, self.has_new_neighbour = neighbour, False
        self._finisher: _native.Finisher | None = None
        self.spent = 0.0
        self.idle = 0.0  # the part of that which went to lanes with no point in them
        self.interior_steps: float = costs.INTERIOR_STEPS
        self.has_interior = structure.fits_lanes or (
            structure.fits_memory and work.arrays.entries is None
        )
        self.shares_matrix = work.arrays.entries is None
        self._problem, self._stop = structure.rows.problem, work.call.stop

    def run(self, choice: Choice, head: int) -> None:
        """The chosen method, and then the finisher on what it leaves."""
        self.attempt(choice, head)
        self.settle(head)

    def attempt(self, choice: Choice, head: int) -> None:
        if choice.method == Stage.SPARSA:
            self.sparsa(head, choice.steps)
        elif choice.method == Stage.INTERIOR:
            self.interior(head)
        else:
            self.share_face(head)
        if choice.method == Stage.NEWTON:
            self.newton(head, math.ceil(choice.steps))

    def sparsa(self, head: int, budget: float) -> float:
        """`budget` is in steps. Returns the passes that it made."""
        kernels, points = self._lanes(head)
        passes = kernels.sparsa(self._problem, points, self.work.tolerance, budget, self._stop)
        self._credit(Stage.SPARSA, passes * self.costs.sparsa_step)
        return passes

    def newton(
        self, head: int, most_steps: int, damping: float = 0.1, is_precise: bool = False
    ) -> None:
        if not self.work.pending(head):
            return
        kernels, points = self._lanes(head)
        shift = PRECISE_SHIFT if is_precise else 10 * self.structure.shift
        rules = self.work.tolerance, most_steps, shift, damping, is_precise
        counts = self.work.arrays.counters[:head, 3]
        before, price = counts.sum(), self.costs.newton_step
        steps = kernels.newton(self._problem, self.structure.panels(), points, *rules, self._stop)
        self.idle += (steps - (counts.sum() - before) / kernels.lanes) * price
        self._credit(Stage.NEWTON, steps * price)

    def interior(self, head: int) -> None:
        """The interior point method, and the few exact steps that finish from there."""
        kernels, points, pending = (
            wide_kernels(),
            self.work.points.head(head),
            self.work.pending(head),
        )
        if self.neighbour is not None and not self.work.is_warm:
            arrays = self.work.arrays
            arrays.multipliers[:head][arrays.outcome[:head] == PENDING] = self.neighbour.multipliers
        rules = (
            INTERIOR_DOUBT,
            MOST_INTERIOR_STEPS,
            max(self.structure.shift, INTERIOR_SHIFT),
            0.0,
            False,
        )
        structure, is_alone = self.structure, self.costs.goes_alone(pending) and self.shares_matrix
        is_supernodal = is_alone and self.costs.is_supernodal
        if is_supernodal:
            steps = kernels.supernodal_interior(
                self._problem, structure.supernodes(), points, *rules, self._stop
            )
        else:
            run = kernels.lone_interior if is_alone else kernels.interior
            steps = run(self._problem, structure.panels(), points, *rules, self._stop)
        self._credit(
            Stage.INTERIOR, steps * (self.costs.lone_step if is_alone else self.costs.interior_step)
        )
        self.interior_steps = steps / max(
            pending if is_alone else math.ceil(pending / kernels.lanes), 1
        )
        # After a lone point the finisher needs a factor anyway, for the neighbour.
        if not is_alone or (pending > 2 and not is_supernodal):
            self.newton(head, POLISH_STEPS, damping=0)
        if structure.fits_lanes:
            tiles = math.ceil(self.work.pending(head) / kernels.lanes)
            price = tiles * costs.INTERIOR_STEPS * self.costs.precise_step
            self.finish(head, price + costs.TRIAL_OVERHEAD)
        self.precise(head)

    def precise(self, head: int) -> None:
        """The same with a factor of twice the digits, for faces that are too ill-conditioned."""
        if (pending := self.work.pending(head)) and self.structure.fits_lanes:
            kernels, points = wide_kernels(), self.work.points.head(head)
            is_alone = pending == 1 and self.shares_matrix
            run = kernels.lone_interior if is_alone else kernels.interior
            rules = PRECISE_DOUBT, MOST_PRECISE_STEPS, PRECISE_SHIFT, 0.0, True
            steps = run(self._problem, self.structure.panels(), points, *rules, self._stop)
            self._credit(Stage.INTERIOR, steps * self.costs.interior_step)
            self.newton(head, PRECISE_POLISH_STEPS, damping=0, is_precise=True)
        self.finish(head)

    def interior_work(self, points: int) -> float:
        """What `interior` would take for so many points."""
        if not self.has_interior:
            return math.inf
        is_cold = self.neighbour is None and not self.work.is_warm
        return self.costs.interior(
            points,
            self.interior_steps if is_cold else min(self.interior_steps, costs.INTERIOR_STEPS),
        )

    def share_face(self, head: int) -> None:
        """Start from the neighbour's face, unless the points brought starts of their own."""
        if self.work.is_warm or self.neighbour is None:
            return
        kernels, points = self._lanes(head)
        tiles = math.ceil(self.work.pending(head) / kernels.lanes)
        kernels.shared_face(self.neighbour.finisher, points, self.work.tolerance, self._stop)
        self._credit(Stage.SHARED_FACE, tiles * self.costs.shared_face_step)

    def finish(self, head: int, most_work: float = math.inf) -> None:
        if self.work.pending(head):
            points = self.work.points.head(head)
            spent = self._own_finisher().run(points, self.work.tolerance, most_work, self._stop)
            self._credit(Stage.FINISHER, spent)

    def settle(self, head: int, patience: float = 1) -> None:
        """The finisher, until it has cost `patience` times what the interior method would."""
        if pending := self.work.pending(head):
            self.finish(
                head, patience * self.interior_work(pending) if self.has_interior else math.inf
            )
        if self.work.pending(head) and self.has_interior and not self._stop.requested():
            self.interior(head)

    def remember(self) -> None:
        """Make the last solved point the neighbour, unless nothing has moved since the last."""
        solved = np.flatnonzero(self.work.arrays.outcome == FINISHED)
        is_fresh = self._finisher is not None or self.neighbour is None
        if not (is_fresh and len(solved) and self.shares_matrix) or self._stop.requested():
            return
        finisher = self._own_finisher()
        spent = finisher.remember(self.work.points, int(solved[-1]))
        self.neighbour = Neighbour(finisher, self.work.arrays.multipliers[solved[-1]].copy())
        self._finisher, self.has_new_neighbour = None, True
        self._credit(Stage.FINISHER, spent)

    def _own_finisher(self) -> _native.Finisher:
        if self._finisher is None and self.neighbour is not None:
            self._finisher = self.neighbour.finisher.copy()
        elif self._finisher is None:
            self._finisher = self.structure.new_finisher()
        return self._finisher

    def _lanes(self, head: int) -> tuple[_native.LaneKernels, _native.Points]:
        return kernels_for(self.work.pending(head)), self.work.points.head(head)

    def _credit(self, stage: Stage, spent: float) -> None:
        self.spent += spent
        self.work.credit(stage)
