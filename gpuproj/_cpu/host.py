"""One chunk through the CPU: reduce, solve, restore, and certify."""

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Indices
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cpu import direct
from gpuproj._cpu.certificate import given_on
from gpuproj._cpu.lanes import lanes
from gpuproj._cpu.plans import Plan, Plans
from gpuproj._cpu.recovery import Recovery, blank_for
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import EMPTY, PENDING, Arrays, Work
from gpuproj._model import farkas
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products
from gpuproj._prepare.reduction import Model, Varying

DIRECT_PASSES, ROUTE_PASSES = 2, 50  # over the polyhedron, for a point: rough guesses
_NO_POINTS = np.empty(0, np.int64)


class Host:
    """A polyhedron, prepared for the CPU. It is safe to share: what changes is in `Memory`."""

    def __init__(self, model: Model) -> None:
        self.model, self.plans = model, Plans(model)
        self._direct = direct.choose_direct(model)

    def direct_for(self, batch: Batch, call: Call) -> direct.Direct | None:
        if not (found := self._direct) or (batch.own_sides and not found.takes_own_bounds):
            return None
        # A route's set-up also serves later calls, and a route can use a start.
        is_one_off = call.is_last and "warm_start" not in batch.given
        suits_a_series = found.most_points == np.inf and batch.count >= found.fewest_points
        return (
            found if suits_a_series or (is_one_off and batch.count <= found.most_points) else None
        )

    def expected_work(self, batch: Batch, call: Call) -> float:
        """For a point of the batch, in the units of routes/costs.py."""
        size = batch.m + batch.n + len(self.model.matrix.values)
        if found := self.direct_for(batch, call):
            return size * (batch.n / 2 if found.stage == Stage.SMALL else DIRECT_PASSES)
        return self.plans.counted_work() or size * ROUTE_PASSES

    def plan_for(self, batch: Batch) -> Plan:
        varying = (
            Varying(*batch.differing()) if batch.own_sides or "penalty" in batch.given else None
        )
        return (
            self.plans.around(varying)
            if varying and any(map(np.any, varying))
            else self.plans.usual()
        )

    def prepare(self, batch: Batch, call: Call) -> tuple[_native.Prepared, str] | None:
        """For later calls like this one, which has just run: their plan, and its route's name."""
        model = self.model
        data = model.problem, *model.bounds, model.inverse_weights
        setting = _native.Setting(*data, call.tol, call.aim, lanes())
        if found := self.direct_for(batch, call):
            return _native.Prepared(setting, found.kernel, found.stage), found.name
        if "metric" in model.own:  # no route takes one
            return None
        plan = self.plan_for(batch)
        if not (steady := plan.route.steady(plan.memory, "warm_start" in batch.given)):
            return None
        reduction = plan.reduction
        prepared = _native.Prepared(setting, reduction.mapping, *reduction.varying, *steady)
        return prepared, plan.route.name

    def sweep(self, kernel: direct.Direct, chunk: Chunk, out: Answers, call: Call) -> Indices:
        """Solve what a direct kernel can. Returns the points that it leaves."""
        clock = call.timeline.now()
        left, weights = len(chunk.y), self.model.inverse_weights
        if not call.stop.requested():
            results = out.x, out.multipliers, out.error, out.status, out.counters
            left = _native.sweep(
                kernel.kernel,
                lanes(),
                given_on(self.model.problem, chunk),
                weights,
                call.tol,
                call.stop,
                *results,
            )
        out.stages[:] = kernel.stage
        call.timeline.add(kernel.name, clock)
        return np.flatnonzero(out.status) if left else _NO_POINTS

    def solve_among(
        self, plan: Plan, chunk: Chunk, points: Indices, out: Answers, call: Call
    ) -> None:
        subset, part = chunk.select(points), blank_for(self.model, len(points))
        self.solve(plan, subset, part, Memory(), call)
        out.put(points, part, subset.bounds)

    def solve(self, plan: Plan, chunk: Chunk, out: Answers, memory: Memory, call: Call) -> Memory:
        """Fill `out`, and return what the route has learned."""
        if call.stop.requested():
            self._leave(chunk, out)
            return memory
        memory = self._attempt(plan, chunk, out, memory, call, 1.0)
        if (out.status if call.adapts else out.status == Status.INFEASIBLE).any():
            Recovery(self.model, self.plans, self._attempt, chunk, out, call).run(plan)
            is_empty = out.status == Status.INFEASIBLE
            out.x[is_empty], out.error[is_empty] = np.nan, np.inf
        return memory

    def _attempt(
        self, plan: Plan, chunk: Chunk, out: Answers, memory: Memory, call: Call, aim: float
    ) -> Memory:
        timeline, usual = _native.Timeline(), self.model.bounds
        own_sides = sum((side is not usual[k]) << k for k, side in enumerate(chunk.bounds))
        given, mapping = given_on(self.model.problem, chunk), plan.reduction.mapping
        reduced = _native.ReducedChunk(
            given, mapping, own_sides, out.counters, call.floor_share, timeline
        )
        y, *bounds, size, x, multipliers, outcome, entries, penalty = reduced.arrays()
        arrays = Arrays(
            y, Bounds(*bounds), size, x, multipliers, outcome, out.counters, entries, penalty
        )
        tolerance = aim * call.aim * call.tol
        work = Work(arrays, reduced.points(), out.stages, tolerance, call, chunk.is_warm, timeline)
        memory = plan.route.solve(work, memory)

        results = out.x, out.multipliers, out.error, out.status
        if reduced.deliver(lanes(), call.tol, call.counts_blur, *results, timeline):
            out.stages[outcome == PENDING] = Stage.NONE
            self._certify_rays(chunk, np.flatnonzero((outcome == EMPTY) & (out.status != 0)), out)
        call.timeline.extend(timeline.spans())
        return memory

    def _leave(self, chunk: Chunk, out: Answers) -> None:
        """Time is up. Even the certificate would take too long, over a large batch."""
        chunk, blank = chunk.select(slice(None)), blank_for(self.model, len(chunk.y))
        is_valid = np.isfinite(chunk.y).all(axis=1) & chunk.bounds.admit_a_value()
        for table in (chunk.entries, chunk.weights, chunk.metric):
            if table is not None:
                is_valid &= np.isfinite(table).all(axis=-1)
        blank.x[:], blank.multipliers[:] = np.clip(chunk.y, *chunk.bounds[2:]), 0
        blank.x[~is_valid], blank.multipliers[~is_valid], blank.error[:] = np.nan, np.nan, np.inf
        blank.status[~is_valid] = Status.INVALID_INPUT
        out.put(slice(None), blank, chunk.bounds)

    def _certify_rays(self, chunk: Chunk, points: Indices, out: Answers) -> None:
        if not len(points):
            return
        subset = chunk.select(points)
        A = Products(self.model.matrix, subset.entries)
        if subset.penalty is not None:  # a soft row proves nothing
            out.multipliers[points] *= subset.penalty == np.inf
        rays = out.multipliers[points] = farkas.as_proofs(A, subset.bounds, out.multipliers[points])
        out.status[points[rays.any(axis=1)]] = Status.INFEASIBLE
        out.error[points] = np.inf
