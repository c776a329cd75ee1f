"""An engine takes a checked batch to its result, on either device."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._call.settings import available_cores
from gpuproj._call.stats import Stats, Timeline
from gpuproj._cpu.host import Host, HostRun
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.device_batch import DeviceAnswers
from gpuproj._cuda.faces import FaceLaunches
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.leftovers import Job
from gpuproj._cuda.model import Outputs
from gpuproj._cuda.planned import ProjectionLaunches, flat_outputs
from gpuproj._cuda.runtime import described
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.stage import device_stage, solver_for
from gpuproj._derivatives.faces import Faces, FaceSystem
from gpuproj._derivatives.in_metric import MetricFaces
from gpuproj._derivatives.weighted import WeightedFaces
from gpuproj._pipeline.scheduler import Source, WholeBatch, schedule
from gpuproj._prepare.reduction import Model

FACE_TOL = 1e-9  # of a derivative's system in a metric. Its refinement goes on to rounding


class Means(NamedTuple):
    """What a call may use, and whom it tells of each point that it has finished."""

    gpu: Gpu | None
    workers: int
    advance: Callable[[int], None] = lambda _: None

    def silent(self) -> "Means":
        """Return the same for a second try at points that have been reported already."""
        return Means(self.gpu, self.workers)


class FirstTry(NamedTuple):
    """The answers so far of a call whose one crossing into the kernels has left some points."""

    answers: Answers
    route: str = "device"


class Engine(Protocol):
    """A polyhedron with one kind of objective, and what its calls have learned so far."""

    model: Model

    @property
    def native_plan(self) -> _native.Plan | None:
        """Return the plan that can take a call from the caller's own arrays on the host, if any."""

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        """Estimate the multiply-adds for one point of the batch."""

    def project(
        self, batch: Batch, call: Call, means: Means, first_try: FirstTry | None = None
    ) -> Result:
        """Solve the batch. The result has CuPy's arrays if the batch has, and otherwise NumPy's."""

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        """Launch the work for a batch on the device, with no wait. The outputs are flat."""

    def launch_plan(
        self,
        gpu: Gpu,
        batch: Batch,
        layouts: Layouts,
        call: Call,
        requested: RequestedOutputs | None,
    ) -> ProjectionLaunches | None:
        """Record the launches for arrays of those layouts, if the kernels can read those."""

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        """Return the systems on faces. Only a call's own norm or matrix needs its batch."""

    def face_launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> FaceLaunches | None:
        """Do as `launch_plan` does, for the systems on faces."""


class PlainEngine:
    """The `Engine` for a norm that the kernels take as it is.

    All engines of a projector keep their `launch_plans` in one cache.
    """

    def __init__(self, model: Model, precision: str, launch_plans: Recent) -> None:
        self.model, self.host, self._precision = model, Host(model), precision
        self.native_plan, self._launch_plans = self.host.plan, launch_plans

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return self.host.expected_work(batch, call)

    def project(
        self, batch: Batch, call: Call, means: Means, first_try: FirstTry | None = None
    ) -> Result:
        gpu, (answers, route) = means.gpu, first_try or FirstTry(answers_for(batch, means.gpu))
        if gpu:
            job, solver = (
                Job(batch, answers, call, means.advance),
                functools.partial(self._solver, gpu, batch, call),
            )
            no_points = contextlib.nullcontext(WholeBatch(batch))
            with device_stage(gpu, solver, job) if batch.count else no_points as source:
                # A batch that the device finishes never pays for the CPU's analysis.
                if source.has_more():
                    route = self._solve_on_host(source, batch, answers, call, means)
        elif first_try:
            with HostRun(self.host, batch, call) as run:
                run.recover(batch.chunk(slice(0, batch.count)), answers)
        else:
            route = self._solve_on_host(WholeBatch(batch), batch, answers, call, means)
        return result_of(batch, answers, call, gpu, route)

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        given = dict(batch.given)
        if (Q := given.get("metric")) is not None:
            given["metric"] = Q.reshape(*Q.shape[:-1], batch.n, batch.n)
        addresses, layouts, _copies = described(caller := Caller(gpu), given)
        plan = self._launch_plans.get(
            (self.model, gpu, call.aim, call.has_only_equalities, *layouts.items()),
            lambda: self.launch_plan(gpu, batch, layouts, call, None),
        )
        return flat_outputs(caller, plan.run(caller, addresses))

    def launch_plan(
        self,
        gpu: Gpu,
        batch: Batch,
        layouts: Layouts,
        call: Call,
        requested: RequestedOutputs | None,
    ) -> ProjectionLaunches:
        return ProjectionLaunches(self._solver(gpu, batch, call), batch, layouts, requested)

    @cached_property
    def face_system(self) -> FaceSystem:
        return FaceSystem(self.model, self._launch_plans)

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        if batch and "metric" in self.model.terms:
            own = batch.shared("metric") if batch.is_shared("metric") else batch.table("metric")
            return MetricFaces(self.model, own, self._solve_equalities)
        if self.model.metric:
            return MetricFaces(self.model, None, self._solve_equalities)
        if batch is None or "weights" not in self.model.terms:
            return self.face_system
        weights, entries = batch.table("weights"), batch.table("entries")
        return WeightedFaces(self._pattern_system, self.model.matrix, weights, entries)

    def face_launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> FaceLaunches | None:
        if self.model.metric:
            return None
        return self.face_system.launch_plan(gpu, layouts, leading, wanted)

    def _solve_equalities(
        self, arrays: Mapping[str, AnyArray], workers: int | None, gpu: Gpu | None
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        batch = Batch(self.model.matrix, self.model.bounds, arrays, gpu.cupy if gpu else np)
        call = Call(FACE_TOL, _native.Stop(np.inf), Timeline(), has_only_equalities=True)
        if gpu and not gpu.call.waits:
            queued = self.queue(batch, call, gpu)
            return queued.x, queued.multipliers, queued.errors <= FACE_TOL
        found = self.project(batch, call, Means(gpu, workers or available_cores()))
        return found.x, found.multipliers, found.error <= FACE_TOL

    @cached_property
    def _pattern_system(self) -> FaceSystem:
        matrix = self.model.matrix
        pattern = Model(matrix, self.model.bounds, None, len(matrix.values) > 0)
        return FaceSystem(pattern, self._launch_plans)

    def _solver(self, gpu: Gpu, batch: Batch, call: Call) -> Solver:
        return solver_for(gpu, self.host, self._precision, batch, call)

    def _solve_on_host(
        self, source: Source, batch: Batch, answers: Answers, call: Call, means: Means
    ) -> str:
        """Solve the source's points on the CPU, and return the name of their route."""

        def solve(chunk: Chunk, turn: int | None, is_pilot: bool = False) -> None:
            window = answers.window(chunk.where)
            out = window or Answers.allocate(len(chunk.y), batch.m, batch.n)
            run.solve(chunk, out, turn, is_pilot)
            if window is None:
                answers.put(chunk.where, out, chunk.select(slice(None)).bounds)
            means.advance(len(chunk.y))

        values = (
            batch.m + batch.n + self.model.has_own_matrices * len(self.model.matrix.values) // 4
        )
        with HostRun(self.host, batch, call) as run:
            # A direct kernel needs no working memory for a point.
            width = 1 + values // (8 if run.native.is_direct else 1)
            schedule(source, solve, run.native, width=width, workers=means.workers, stop=call.stop)
        return run.route_name


def answers_for(batch: Batch, gpu: Gpu | None) -> Answers:
    """Allocate a batch's answers where its arrays are."""
    if gpu and batch.is_on_device:
        return DeviceAnswers(gpu, batch)
    return Answers.allocate(batch.count, batch.m, batch.n, batch.dtype)


def result_of(batch: Batch, answers: Answers, call: Call, gpu: Gpu | None, route: str) -> Result:
    """Give the answers the batch's leading shape, and end the call's timeline."""
    certificate, device = answers.extract_rays(), f"cuda:{gpu.number}" if gpu else "cpu"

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
