"""One call, from a checked batch to its result."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from gpuproj._base.lazy import cached_property
from gpuproj._base.locks import new_lock
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._call.stats import Stats
from gpuproj._cpu.host import Host
from gpuproj._cpu.plans import Plan
from gpuproj._cpu.routes.route import Memory
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.gpu import KEPT_PLANS, Gpu
from gpuproj._cuda.handover import Handing
from gpuproj._cuda.in_place import DeviceAnswers
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.leftovers import Job
from gpuproj._cuda.model import Outputs
from gpuproj._cuda.planned import ProjectionPlan, flat_outputs
from gpuproj._cuda.runtime import described
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.stage import device_stage, solver_for
from gpuproj._derivatives.faces import Faces, FaceSystem
from gpuproj._derivatives.weighted import WeightedFaces
from gpuproj._pipeline.scheduler import HostSource, Source, schedule
from gpuproj._prepare.reduction import Model, Reduction

EXPECTED_CALLS = 8  # of a projector


class Engine:
    """A prepared polyhedron, and what its calls have learned so far."""

    def __init__(self, model: Model, precision: str) -> None:
        self.model, self.host, self._precision = model, Host(model), precision
        self._lock, self._plans = new_lock(), Recent(KEPT_PLANS)

    @cached_property
    def face_system(self) -> FaceSystem:
        return FaceSystem(self.model)

    @cached_property
    def _pattern_system(self) -> FaceSystem:
        matrix = self.model.matrix
        return FaceSystem(Model(matrix, self.model.bounds, None, len(matrix.values) > 0))

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        """The usual engine needs no batch. On a GPU, launch plans serve in its place."""
        if batch is None or "weights" not in self.model.own:
            return self.face_system
        weights, entries = batch.table("weights"), batch.table("entries")
        return WeightedFaces(self._pattern_system, self.model.matrix, weights, entries)

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return self.host.expected_work(batch, call)

    def project(
        self,
        batch: Batch,
        call: Call,
        gpu: Gpu | None,
        workers: int,
        advance: Callable[[int], None],
    ) -> Result:
        """The result's arrays are CuPy's for a batch on the device, and otherwise NumPy's."""
        start, call.head_start = call.head_start, None
        answers = answers_for(batch, gpu, start and start.outputs)
        stage: contextlib.AbstractContextManager[Source] = contextlib.nullcontext(HostSource(batch))
        if gpu and batch.count:
            choose_solver = functools.partial(self._solver, gpu, batch, call)
            stage = device_stage(gpu, choose_solver, Job(batch, answers, call, advance), start)
        with stage as source:
            # A batch that the device finishes never pays for the CPU's analysis.
            is_needed = gpu is None or source.has_more()
            route = (
                self._finish(source, batch, answers, call, workers, advance)
                if is_needed
                else "device"
            )
        return result_of(batch, answers, call, f"cuda:{gpu.number}" if gpu else "cpu", route)

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        """As `project` with no wait, and so with no help from the CPU. The outputs are flat."""
        given = dict(batch.given)
        if (Q := given.get("metric")) is not None:
            given["metric"] = Q.reshape(*Q.shape[:-1], batch.n, batch.n)
        addresses, layouts, _copies = described(caller := Caller(gpu), given)
        key = gpu, call.aim, *layouts.items()
        plan = self._plans.get(key, lambda: self.launch_plan(gpu, batch, layouts, call, None))
        return flat_outputs(caller, plan.run(caller, addresses))

    def launch_plan(
        self, gpu: Gpu, batch: Batch, layouts: Layouts, call: Call, handing: Handing | None
    ) -> ProjectionPlan:
        return ProjectionPlan(self._solver(gpu, batch, call), batch, layouts, handing)

    def _solver(self, gpu: Gpu, batch: Batch, call: Call) -> Solver:
        def reduce() -> Reduction:
            return self.host.plan_for(batch).reduction

        return solver_for(gpu, self.model, reduce, self._precision, batch, call)

    def resume(self, batch: Batch, answers: Answers, call: Call, workers: int) -> Result:
        """Solve the points that a prepared call has left."""
        source = HostSource(batch, np.flatnonzero(answers.status))
        route = self._finish(source, batch, answers, call, workers, lambda _: None)
        return result_of(batch, answers, call, "cpu", route)

    def _finish(
        self,
        source: Source,
        batch: Batch,
        answers: Answers,
        call: Call,
        workers: int,
        advance: Callable[[int], None],
    ) -> str:
        """Solve the source's points on the CPU. Returns the name of the route."""
        host, start = self.host, call.timeline.now()
        call.horizon = batch.count * (1 if call.is_last else EXPECTED_CALLS)
        direct = host.direct_for(batch, call)
        plan = None if direct else host.plan_for(batch)
        call.timeline.add("prepare", start)
        has_routes = "metric" not in self.model.own  # see whitened.py
        late_plans: list[Plan] = []  # for what a direct kernel leaves

        def solve(chunk: Chunk, memory: Memory) -> Memory:
            window = answers.window(chunk.where)
            out = window or Answers.allocate(len(chunk.y), batch.m, batch.n)
            if plan:
                memory = host.solve(plan, chunk, out, memory, call)
            elif direct and len(left := host.sweep(direct, chunk, out, call)) and has_routes:
                with self._lock:
                    late_plans[:] = late_plans or [host.plan_for(batch)]
                host.solve_among(late_plans[0], chunk, left, out, call)
            if window is None:
                answers.put(chunk.where, out, chunk.select(slice(None)).bounds)
            advance(len(chunk.y))
            return memory

        width = batch.m + batch.n + self.model.has_own_matrices * len(self.model.matrix.values) // 4
        memory = schedule(
            source,
            solve,
            plan.memory if plan else Memory(),
            # A direct kernel needs no working memory for a point.
            width=1 + width // (8 if direct else 1),
            pilot_points=plan.route.pilot_points if plan else 0,
            workers=workers,
            stop=call.stop,
        )
        if plan:
            plan.memory = memory
        return plan.route.name if plan else direct.name if direct else ""


def answers_for(batch: Batch, gpu: Gpu | None, found: Outputs | None = None) -> Answers:
    if gpu and batch.is_on_device:
        return DeviceAnswers(gpu, batch, found)
    return Answers.allocate(batch.count, batch.m, batch.n, batch.dtype)


def result_of(batch: Batch, answers: Answers, call: Call, device: str, route: str) -> Result:
    certificate = answers.extract_rays()

    def shaped(array: AnyArray) -> AnyArray:
        return array.reshape(batch.shape + array.shape[1:])

    call.timeline.add("total", 0)
    stats = Stats(
        device, route, shaped(answers.counters), shaped(answers.stages), call.timeline.spans
    )
    arrays = answers.x, answers.multipliers, answers.status, answers.error, certificate
    x, multipliers, status, error, certificate = map(shaped, arrays)
    shortfall = min(call.shortfalls, default=np.inf)
    return Result(x, multipliers, status, error, certificate, stats, _shortfall=shortfall)
