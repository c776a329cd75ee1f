"""One chunk through the CPU: reduce, solve, restore, and certify."""

import threading
from typing import NamedTuple

import numpy as np

from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Chunk
from gpuproj._call.call import FIRST_AIM, Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cpu.lanes import kernels_for
from gpuproj._cpu.routes import choose_route
from gpuproj._cpu.routes.general import GeneralRoute
from gpuproj._cpu.routes.route import Memory, Route
from gpuproj._cpu.routes.scales import WithOneScale
from gpuproj._cpu.work import EMPTY, PENDING, Arrays, Work
from gpuproj._model import farkas
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.reduction import Model, Reduction

SECOND_AIM = 0.01  # as a share of `tol`, for a point that failed the certificate
# A set that is empty by less than `tol` is widened by the least of these shares of it that will do.
WIDENINGS = (0.1, 0.9, 0.9)

# The status of a point that fails the certificate, by the kernel's outcome.
_FAILURES = np.array(
    [Status.TIME_LIMIT, *[Status.INACCURATE] * 3, Status.ITERATION_LIMIT], dtype=np.int8
)


class Plan(NamedTuple):
    reduction: Reduction
    route: Route


class Host:
    """A polyhedron, prepared for the CPU. It is safe to share: what changes is in `Memory`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._plans: dict[tuple[bool, bool], Plan] = {}
        self._lock = threading.Lock()

    def plan(self, presolve: bool, careful: bool = False) -> Plan:
        with self._lock:
            if (presolve, careful) not in self._plans:
                reduction = Reduction(self.model, presolve)
                rows = reduction.rows
                route = (
                    WithOneScale(GeneralRoute(rows, True), rows) if careful else choose_route(rows)
                )
                self._plans[presolve, careful] = Plan(reduction, route)
            return self._plans[presolve, careful]

    def solve(self, plan: Plan, chunk: Chunk, out: Answers, memory: Memory, call: Call) -> Memory:
        """Fill `out`, and return what the route has learned."""
        size = np.maximum(chunk.y.max(axis=1), -chunk.y.min(axis=1))
        valid = size < np.inf
        if chunk.bounds is not self.model.bounds:
            valid &= chunk.bounds.admit_a_value()
        if not valid.all():
            out.x[:], out.multipliers[:], out.error[:] = np.nan, np.nan, np.inf
            out.status[:] = Status.INVALID_INPUT
            if valid.any():
                memory = self._solve_among(valid, plan, chunk, out, memory, call)
            return memory
        if call.stop.requested():
            # Even the certificate would take too long, over a large batch.
            out.x[:], out.error[:] = np.clip(chunk.y, *chunk.bounds[2:]), np.inf
            return memory

        size = np.maximum(size, np.finfo(float).tiny)
        memory = self._attempt(plan, chunk, size, out, memory, call, FIRST_AIM)
        if out.status.any():
            self._retry(chunk, size, out, call)
            self._widen(chunk, size, out, call)
            is_empty = out.status == Status.INFEASIBLE
            out.x[is_empty], out.error[is_empty] = np.nan, np.inf
        return memory

    def _solve_among(
        self, chosen: Mask, plan: Plan, chunk: Chunk, out: Answers, memory: Memory, call: Call
    ) -> Memory:
        points = np.flatnonzero(chosen)
        part, subset = self._blank(points), chunk.select(points)
        memory = self.solve(plan, subset, part, memory, call)
        out.put(points, part, subset.bounds)
        return memory

    def _blank(self, points: Indices) -> Answers:
        return Answers.allocate(len(points), self.model.matrix.m, self.model.matrix.n)

    def _retry(self, chunk: Chunk, size: Floats, out: Answers, call: Call) -> None:
        """What failed the certificate goes on in the general route, and without presolve."""
        points = np.flatnonzero(out.status == Status.INACCURATE)
        if not len(points):
            return
        subset, again = chunk.select(points), self._blank(points)
        subset.start, subset.is_warm = out.multipliers[points], True
        plan = self.plan(presolve=False, careful=True)
        self._attempt(plan, subset, size[points], again, Memory(), call, SECOND_AIM)
        better = (again.error < out.error[points]) | (again.status == Status.INFEASIBLE)
        self._keep(better, points, again, out)

    def _widen(self, chunk: Chunk, size: Floats, out: Answers, call: Call) -> None:
        """Where the set may be empty by less than `tol`, solve on one whose rows give a little."""
        model, matrix = self.model, self.model.matrix
        for share in (*WIDENINGS, None):
            is_empty = out.status == Status.INFEASIBLE
            points = np.flatnonzero(is_empty | (out.status == Status.INACCURATE))
            if not len(points) or call.stop.requested():
                return
            bounds = chunk.bounds.select(points)
            row_sizes = farkas.row_sizes(matrix, bounds, out.x[points])
            shortfall = farkas.shortfall(matrix, bounds, out.multipliers[points], row_sizes)
            shortfall[~is_empty[points]] = 0
            if share is None:
                call.shortfalls.append(shortfall[is_empty[points]].min(initial=np.inf))
            elif (is_near := shortfall < share * call.tol).any():
                points, give = points[is_near], share * call.tol * row_sizes[is_near]
                subset, again = chunk.select(points), self._blank(points)
                exact = subset.bounds
                wide = Bounds(exact.row_lower - give, exact.row_upper + give, *exact[2:])
                plan = self.plan(presolve=False, careful=True)
                subset = Chunk(subset.where, subset.y, wide, None)
                self._attempt(plan, subset, size[points], again, Memory(), call, 0.05)
                own = Arrays(
                    subset.y,
                    exact,
                    size[points],
                    again.x,
                    again.multipliers,
                    again.stages,
                    again.counters,
                )
                kernels_for(len(points)).kkt_errors(
                    model.problem, own.on(model.problem), model.inverse_weights, again.error
                )
                was_solved = again.status == Status.SOLVED
                is_solved = was_solved & (again.error <= call.tol)
                out.x[points[was_solved & is_empty[points]]] = again.x[
                    was_solved & is_empty[points]
                ]
                self._keep(is_solved | (again.status == Status.INFEASIBLE), points, again, out)

    def _keep(self, better: Mask, points: Indices, again: Answers, out: Answers) -> None:
        out.counters[points[~better]] += again.counters[~better]
        out.put(
            points[better],
            Answers(*(array[better] for array in vars(again).values())),
            self.model.bounds,
        )

    def _attempt(
        self,
        plan: Plan,
        chunk: Chunk,
        size: Floats,
        out: Answers,
        memory: Memory,
        call: Call,
        aim: float,
    ) -> Memory:
        model, (reduction, route), count = self.model, plan, len(chunk.y)
        clock = call.timeline.now()
        if chunk.start is not None:
            out.multipliers[:] = chunk.start
        outcome, size = np.zeros(count, np.int8), size.copy()
        rows, y, x = reduction.rows, chunk.y, out.x
        if not reduction.keeps_x:
            y, x = np.empty((2, count, rows.matrix.n))
        own = Arrays(chunk.y, chunk.bounds, size, out.x, out.multipliers, outcome, out.counters)
        given = tightened = own.on(model.problem)
        bounds = rows.bounds
        if rows.presolved:
            tightened = own._replace(bounds=reduction.tightened_bounds).on(model.problem)
        elif chunk.bounds is not model.bounds:
            bounds = reduction.scale_bounds(chunk.bounds)
        arrays = Arrays(y, bounds, size, x, np.empty((count, rows.matrix.m)), outcome, out.counters)
        reduced = arrays.on(rows.problem)
        reduction.mapping.reduce(given, reduced)
        size *= call.floor_share
        clock = call.timeline.add("reduce", clock)

        work = Work(arrays, reduced, out.stages, aim * call.tol, call, chunk.is_warm, clock)
        memory = route.solve(work, memory)

        reduction.mapping.restore(model.problem, tightened, reduced)
        kernels_for(count).kkt_errors(model.problem, given, model.inverse_weights, out.error)
        solved = out.error <= call.tol
        out.status[:] = Status.SOLVED
        if not solved.all():
            out.status[~solved] = _FAILURES[outcome[~solved]]
            out.stages[outcome == PENDING] = Stage.NONE
            self._certify_rays(chunk, np.flatnonzero((outcome == EMPTY) & ~solved), out)
        call.timeline.add("certify", work.clock)
        return memory

    def _certify_rays(self, chunk: Chunk, points: Indices, out: Answers) -> None:
        if not len(points):
            return
        bounds = chunk.bounds.select(points)
        proved = farkas.proves_empty(self.model.matrix, bounds, out.multipliers[points])
        out.status[points[proved]] = Status.INFEASIBLE
        out.multipliers[points[~proved]] = 0
        out.error[points] = np.inf
