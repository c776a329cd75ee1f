"""More tries for the points of a chunk that have failed the certificate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuproj._base.enums import IntEnum
from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cpu.certificate import errors_of
from gpuproj._cpu.origin import Cancellation, Origin
from gpuproj._model import farkas
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products
from gpuproj._prepare.reduction import Model

SECOND_AIM = 0.04  # as a share of the first
MOST_MOVES = 40  # of the origin. Each gains 8 to 16 digits, and a mask may have 308
# A set that is empty by less than `tol` is widened by the least of these shares of it that will do.
WIDENINGS = (0.1, 0.9, 0.9)
WIDENED_AIM = 0.2


class Care(IntEnum):
    """How hard the kernels try: see kernels/cpu/routes/choice.h."""

    USUAL = 0
    CAREFUL = 1
    PRECISE = 2


def blank_for(model: Model, count: int) -> Answers:
    return Answers.allocate(count, model.matrix.m, model.matrix.n)


@dataclass
class Recovery:
    """The further tries at one chunk.

    `solve` answers a chunk with some care, and aims at a share of the usual error.
    """

    model: Model
    solve: Callable[[Chunk, Care, float], Answers]
    chunk: Chunk
    out: Answers
    call: Call

    def run(self) -> None:
        self._come_closer(Care.USUAL)
        for care in (Care.CAREFUL, Care.PRECISE):
            if len(points := self._with(Status.INACCURATE, Status.ITERATION_LIMIT)):
                self._retry(care, points)
                self._come_closer(care)
        self._widen()

    def _with(self, *statuses: Status) -> Indices:
        return np.flatnonzero(self._are(*statuses) & self._has_time())

    def _are(self, *statuses: Status) -> Mask:
        return np.isin(self.out.status, statuses) & (self.out.stages != Stage.PROGRAM)

    def _has_time(self) -> bool:
        return not self.call.stop.requested()

    def _keep(self, better: Mask, points: Indices, subset: Chunk, again: Answers) -> None:
        self.out.counters[points[~better]] += again.counters[~better]
        kept = Answers(*(array[better] for array in vars(again).values()))
        self.out.put(points[better], kept, subset.bounds.select(np.flatnonzero(better)))

    def _retry(self, care: Care, points: Indices) -> None:
        """Solve some points again from their multipliers, unless those may have run off."""
        out = self.out
        subset, start = self.chunk.select(points), out.multipliers[points]
        start[Cancellation(self.model, subset, out.x[points], start).is_suspect()] = 0
        again = self.solve(replace(subset, start=start, is_warm=True), care, SECOND_AIM)
        better = (again.error < out.error[points]) | (again.status == Status.INFEASIBLE)
        self._keep(better, points, subset, again)

    def _come_closer(self, care: Care) -> None:
        """Solve from a nearer y with the same answer, where rounding in the sum blurs x."""
        model, out, tol, points = self.model, self.out, self.call.tol, self._with(Status.INACCURATE)
        if not len(points):
            return
        subset, found = self.chunk.select(points), out.multipliers[points]
        cancellation, origin = (
            Cancellation(model, subset, out.x[points], found),
            Origin(model, len(points)),
        )
        steps = cancellation.blurring_part(tol)
        goes_on = steps.any(axis=1) & (cancellation.inflation <= tol)
        for _ in range(MOST_MOVES):
            if not (goes_on.any() and self._has_time()):
                return
            at = np.flatnonzero(goes_on)
            points, subset = points[at], subset.select(at)
            near = origin.move(at, steps[at], subset)
            has_same_bounds = near.bounds is subset.bounds
            again = self.solve(near, care if has_same_bounds else Care.CAREFUL, 1.0)
            steps = Cancellation(model, near, again.x, again.multipliers).blurring_part(tol)
            is_mistaken = origin.add_to(again.multipliers, steps)
            gains = (again.status == Status.INACCURATE) & origin.gains_by(steps)
            goes_on = gains | (is_mistaken & ~origin.runs_off_by(steps))
            # The multipliers that the caller gets must fit the caller's y too.
            own = errors_of(model, subset, again.x, again.multipliers).backward
            inflation = Cancellation(model, subset, again.x, again.multipliers).inflation
            again.error = np.maximum(again.error, np.maximum(own, inflation))
            again.status[:] = np.where(again.error <= tol, Status.SOLVED, Status.INACCURATE)
            self._keep(again.error < out.error[points], points, subset, again)
            goes_on &= out.status[points] != Status.SOLVED

    def _widen(self) -> None:
        """Solve on rows that give a little, where the set may be empty by less than `tol`."""
        out, tol = self.out, self.call.tol
        for share in WIDENINGS:
            is_empty = out.status == Status.INFEASIBLE
            points = np.flatnonzero(self._are(Status.INFEASIBLE, Status.INACCURATE))
            if not len(points):
                return
            subset = self.chunk.select(points)
            A = Products(self.model.matrix, subset.entries)
            sizes = farkas.row_sizes(A, subset.bounds, out.x[points].astype(float))
            shortfalls = farkas.shortfall(A, subset.bounds, out.multipliers[points], sizes)
            shortfalls[~is_empty[points]] = 0
            is_near = (shortfalls < share * tol) & self._has_time()
            if is_near.any():
                self._try_wider(points[is_near], share * tol * sizes[is_near])
            elif share == WIDENINGS[-1]:
                break
        self.call.shortfalls.append(
            shortfalls[out.status[points] == Status.INFEASIBLE].min(initial=np.inf)
        )

    def _try_wider(self, points: Indices, give: Floats) -> None:
        out, subset = self.out, self.chunk.select(points)
        exact = subset.bounds
        wide = Bounds(exact.row_lower - give, exact.row_upper + give, *exact[2:])
        widened = replace(subset, bounds=wide, start=None, is_warm=False)
        again = self.solve(widened, Care.CAREFUL, WIDENED_AIM)
        again.error = errors_of(self.model, subset, again.x, again.multipliers).whole
        is_inside = again.status == Status.SOLVED
        # The next try takes its rows' sizes from this x.
        is_guide = is_inside & (out.status[points] == Status.INFEASIBLE)
        out.x[points[is_guide]] = again.x[is_guide]
        is_solved = is_inside & (again.error <= self.call.tol)
        self._keep(is_solved | (again.status == Status.INFEASIBLE), points, subset, again)
