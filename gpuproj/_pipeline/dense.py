"""The engine for a large dense metric, which LAPACK takes first on the CPU."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.recent import Recent
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result, overwrite
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cpu.certificate import errors_in_metric
from gpuproj._cpu.dense_metric import DenseDual, inverse_of, roles_of
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.model import Outputs
from gpuproj._cuda.planned import ProjectionLaunches
from gpuproj._cuda.solver import slices
from gpuproj._derivatives.faces import Faces
from gpuproj._model.metric import FEWEST_FOR_LAPACK, Metric
from gpuproj._pipeline.engine import Engine, FirstTry, Means, answers_for, result_of
from gpuproj._prepare.reduction import Model, with_blocks_of_metric

MOST_ROWS_A_VARIABLE = 3
CHUNK_VALUES, KEPT_DUALS = 2**16, 2


def suits(model: Model, metric: Metric) -> bool:
    m, n = model.matrix.m, model.matrix.n
    is_plain = not (model.is_pattern or model.terms - {"cost"}) and metric.diagonal.min() > 0
    return bool(is_plain and metric.is_dense and FEWEST_FOR_LAPACK <= n >= m / MOST_ROWS_A_VARIABLE)


class DenseEngine:
    """The `Engine` for a metric that `suits` it. The `general` one gets all that it leaves."""

    native_plan: _native.Plan | None = None

    def __init__(self, model: Model, metric: Metric, general: Callable[[], Engine]) -> None:
        self.model, self._metric, self._make_general = model, metric, general
        self._duals = Recent(KEPT_DUALS)

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return 20.0 * batch.n**2

    def project(
        self, batch: Batch, call: Call, means: Means, first_try: FirstTry | None = None
    ) -> Result:
        if means.gpu or (not call.stop.requested() and self._inverse is None):
            return self._general.project(batch, call, means, first_try)
        answers, start = answers_for(batch, None), call.timeline.now()
        for where in slices(batch.count, 1 + CHUNK_VALUES // (batch.m + batch.n)):
            chunk = batch.chunk(where).select(slice(None))
            with np.errstate(all="ignore"):
                answers.put(where, self._solve(chunk, call), chunk.bounds)
            means.advance(len(chunk.y))
        call.timeline.add("dense", start)
        result = result_of(batch, answers, call, None, "dense")
        if len(points := np.flatnonzero(result.status)) and not call.stop.requested():
            rest = self._general.project(batch.subset(points), call, means.silent())
            overwrite(result, points, rest, np)
        return result

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        return self._general.queue(batch, call, gpu)

    def launch_plan(
        self,
        gpu: Gpu,
        batch: Batch,
        layouts: Layouts,
        call: Call,
        requested: RequestedOutputs | None,
    ) -> ProjectionLaunches | None:
        return self._general.launch_plan(gpu, batch, layouts, call, requested)

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        return self._general.faces_for(batch, gpu)

    def face_launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> None:
        return None

    @cached_property
    def _general(self) -> Engine:
        return self._make_general()

    @cached_property
    def _inverse(self) -> np.ndarray | None:
        return inverse_of(self._metric.dense)

    @cached_property
    def _joined(self) -> _native.Problem:
        return with_blocks_of_metric(self.model, self._metric)

    def _solve(self, chunk: Chunk, call: Call) -> Answers:
        model, metric, bounds = self.model, self._metric, chunk.bounds
        out = Answers.allocate(len(chunk.y), model.matrix.m, model.matrix.n)
        if call.stop.requested() or (inverse := self._inverse) is None:
            out.x, out.multipliers[:] = np.clip(chunk.y, bounds.lower, bounds.upper), 0
            out.error[:] = np.inf
            return out
        roles = roles_of(bounds)
        dual = self._duals.get(
            np.concatenate(roles).tobytes(),
            lambda: DenseDual(model.matrix.to_scipy(), inverse, roles),
        )
        out.x, out.multipliers, out.counters[:, 3] = dual.solve(
            chunk, lambda: not call.stop.requested()
        )
        out.error = errors_in_metric(model, metric, self._joined, chunk, out.x, out.multipliers)
        is_solved = out.error <= call.tol
        out.status[is_solved], out.stages[is_solved] = Status.SOLVED, Stage.DENSE
        return out
