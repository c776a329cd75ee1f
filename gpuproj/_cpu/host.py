"""The CPU's side of a call: the native plan, and Python's further tries at what that leaves."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.recent import Recent
from gpuproj._base.types import Floats, Indices
from gpuproj._call.answers import Answers
from gpuproj._call.arguments import LIMITS
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cpu.certificate import given_on
from gpuproj._cpu.lanes import lanes
from gpuproj._cpu.recovery import Care, Recovery, blank_for
from gpuproj._cpu.verdicts import Verdicts
from gpuproj._model import farkas
from gpuproj._model.matrix import Products
from gpuproj._prepare.reduction import SLIGHT, Model, Reduction

UNCHECKED_RAY = 7  # a status of the kernels: see kernels/cpu/base/given.h
SURVEYED_VALUES = 2**18  # at a time
KEPT_REDUCTIONS = 4


class Host:
    """A polyhedron that is prepared for the CPU. Threads may share it."""

    def __init__(self, model: Model) -> None:
        self.model, self._reductions = model, Recent(KEPT_REDUCTIONS)
        self.plan = _native.Plan(
            model.problem,
            model.bounds,
            model.objective(),
            lanes(),
            entries=model.is_pattern,
            **dict.fromkeys(model.terms, True),
        )

    @cached_property
    def without_objective(self) -> "Host":
        return Host(self.model.without_objective)

    def expected_work(self, batch: Batch, call: Call) -> float:
        """Estimate the multiply-adds for one point of the batch."""
        return self.plan.expected_work(call, batch)

    def reduction_for(self, batch: Batch) -> Reduction:
        """Presolve the polyhedron for a GPU, as far as the batch's own limits allow."""
        course = self.course_for(batch)
        return self._reductions.get(course, lambda: Reduction(course.reduction))

    def course_for(self, batch: Batch) -> _native.Course:
        """Find a presolve that concludes nothing from the limits which the batch replaces."""
        names = batch.given.keys() & LIMITS
        if not names or batch.is_on_device:  # there, to look at them would cost a wait
            by_variable = names & {"lower", "upper"}
            return self.plan.course_for(bool(names - by_variable), bool(by_variable))
        survey, step = _native.Survey(self.plan), 1 + SURVEYED_VALUES // (batch.m + batch.n)
        for first in range(0, batch.count, step):
            limits = batch.limits(slice(first, min(first + step, batch.count)))
            if not survey.notice(given_on(self.model, limits)):
                break
        return survey.course()


class HostRun:
    """One call's way through the plan. As a context, it leaves what it learns to later calls."""

    def __init__(self, host: Host, batch: Batch, call: Call) -> None:
        self._host, self._model, self._call, start = host, host.model, call, call.timeline.now()
        self.native = _native.Run(host.plan, call, batch, call.stop)
        if self.native.needs_course:
            self.native.follow(host.course_for(batch))
        self.route_name = self.native.route_name
        call.timeline.add("prepare", start)

    def __enter__(self) -> "HostRun":
        return self

    def __exit__(self, *_: object) -> None:
        self.native.finish()

    def solve(self, chunk: Chunk, out: Answers, turn: int | None, is_pilot: bool = False) -> None:
        """Fill `out`. Chunks with a `turn` may run side by side, and one with none runs alone."""
        if self._call.has_only_equalities:
            self.native.solve_programs(given_on(self._model, chunk), out, True)
            return
        arguments = given_on(self._model, chunk), chunk.is_warm, out
        left, spans = (
            self.native.solve_alone(*arguments, is_pilot)
            if turn is None
            else self.native.solve_in_turn(*arguments, turn)
        )
        self._call.timeline.extend(spans)
        if left:
            self.recover(chunk, out)

    def recover(self, chunk: Chunk, out: Answers) -> None:
        """Check the rays that the plan has left in `out`, and try its unsolved points again."""
        if (out.status[out.stages != Stage.PROGRAM] != Status.SOLVED).any():
            self._recover_projections(self._with_cost_in_y(chunk), out)
        may_be_programs = "cost" in chunk.others or self._has_slight_weights(chunk)
        if may_be_programs and len(points := _unfinished(out, are_programs=False)):
            subset, found = chunk.select(points), blank_for(self._model, len(points))
            spans = self.native.solve_programs(given_on(self._model, subset), found, False)[1]
            self._call.timeline.extend(spans)
            if "cost" not in chunk.others:  # a projection's own failure stands
                is_solved = found.status == Status.SOLVED
                found = Answers(*(each[is_solved] for each in vars(found).values()))
                subset = chunk.select(points := points[is_solved])
            out.put(points, found, subset.bounds)
        if self._call.adapts and len(points := _unfinished(out, are_programs=True)):
            Verdicts(self._model, self._project_plainly, chunk, out).find(points, self._call.tol)

    def _recover_projections(self, chunk: Chunk, out: Answers) -> None:
        self._check_rays(chunk, out)
        if self._call.adapts or (out.status == Status.INFEASIBLE).any():
            Recovery(self._model, self._retry, chunk, out, self._call).run()
            is_empty = out.status == Status.INFEASIBLE
            out.x[is_empty], out.error[is_empty] = np.nan, np.inf

    def _has_slight_weights(self, chunk: Chunk) -> bool:
        if (weights := chunk.others.get("weights")) is None or not self._call.adapts:
            return self._call.adapts and self._model.has_slight_weights
        return bool((weights.min(axis=-1) <= SLIGHT * weights.max(axis=-1)).any())

    def _with_cost_in_y(self, chunk: Chunk) -> Chunk:
        others = dict(chunk.others)
        if (cost := others.pop("cost", None)) is None:
            return chunk
        weights = others.get("weights", 1.0 if self._model.weights is None else self._model.weights)
        with np.errstate(all="ignore"):
            return replace(chunk, y=chunk.y - cost.astype(float) / weights, others=others)

    def _project_plainly(self, model: Model, arrays: Mapping[str, Floats], tol: float) -> Answers:
        is_own = model is self._model.without_objective
        host, call = (
            self._host.without_objective if is_own else Host(model),
            replace(self._call, tol=tol),
        )
        batch = Batch(model.matrix, model.bounds, arrays)
        with HostRun(host, batch, call) as run:
            found = blank_for(model, batch.count)
            run.solve(batch.chunk(slice(0, batch.count)), found, None)
        return found

    def _retry(self, chunk: Chunk, care: Care, aim_share: float) -> Answers:
        found, given = blank_for(self._model, len(chunk.y)), given_on(self._model, chunk)
        self._call.timeline.extend(
            self.native.retry(given, chunk.is_warm, found, care, aim_share)[1]
        )
        self._check_rays(chunk, found)
        return found

    def _check_rays(self, chunk: Chunk, out: Answers) -> None:
        if not len(points := np.flatnonzero(out.status == UNCHECKED_RAY)):
            return
        subset = chunk.select(points)
        A, rays = Products(self._model.matrix, subset.entries), out.multipliers[points]
        if subset.penalty is not None:  # a soft row proves nothing
            rays *= subset.penalty == np.inf
        rays = out.multipliers[points] = farkas.as_proofs(A, subset.bounds, rays)
        out.status[points] = np.where(rays.any(axis=1), Status.INFEASIBLE, Status.INACCURATE)
        out.error[points] = np.inf


def _unfinished(out: Answers, are_programs: bool) -> Indices:
    is_open = (out.status == Status.INACCURATE) | (out.status == Status.ITERATION_LIMIT)
    return np.flatnonzero(is_open & ((out.stages == Stage.PROGRAM) == are_programs))
