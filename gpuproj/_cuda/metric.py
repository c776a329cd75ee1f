"""A metric on a GPU: its products, and the driver of kernels/cuda/metric.cu."""

from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._call.batch import Batch
from gpuproj._call.status import Status
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.model import REPORT_WIDTH, STATUS, UNFINISHED, DeviceModel, Outputs
from gpuproj._cuda.solver import with_scratch
from gpuproj._cuda.structs import Struct, vectors
from gpuproj._model.matrix import to_matrix
from gpuproj._model.metric import Metric
from gpuproj._prepare.reduction import Model


def device_Q(gpu: Gpu, metric: Metric) -> DeviceMatrix:
    return DeviceMatrix(gpu, to_matrix(metric.Q))


class DeviceMetric:
    """A projector's metric on a GPU.

    `joined` is the model's problem, with the blocks that rows or the metric connect.
    """

    def __init__(self, gpu: Gpu, model: Model, metric: Metric, joined: _native.Problem) -> None:
        self._model = gpu.kept(model, DeviceModel, model)
        assert metric.split
        self.Q, self.B = (
            gpu.kept(metric, device_Q, metric),
            DeviceMatrix(gpu, to_matrix(metric.split.B)),
        )
        A = DeviceMatrix(gpu, model.matrix, joined)
        self._width = A.partials + self.Q.partials + 3 * A.n + A.check_entries
        self._struct = Struct(
            "Metric", pattern=self.Q.pattern, values=self.Q.values, joined=A.pattern
        )

    def certify(self, batch: Batch, lifted_x: Any, multipliers: Any, tol: float) -> Outputs:
        """Certify lifted answers. The outputs have x in the batch's dtype, and the multipliers."""
        model, gpu, count = self._model, self._model.gpu, batch.count
        empty, work = gpu.cupy.empty, 2 * self.Q.entries + 4 * model.matrix.entries
        reports = empty((count, REPORT_WIDTH), np.int32)
        found = Outputs(empty((count, batch.n), batch.dtype), multipliers, empty(count), reports)
        for where, scratch in with_scratch(gpu, count, self._width, work):
            rest = self._struct, vectors(lifted_x[where]), scratch, found.part(where).struct(tol)
            model.by_point("metric", "certify_in_metric", model.given(batch.parts(where)), *rest)
        return found


def on_host(gpu: Gpu, judged: Outputs) -> tuple[Any, ...]:
    """Return x, the errors, and on the host whether each error is within the tolerance."""
    return judged.x, judged.errors, gpu.download(judged.reports)[:, STATUS] == Status.SOLVED


def with_verdicts(gpu: Gpu, found: Outputs, judged: Outputs, is_empty: Any) -> Outputs:
    """Join the `judged` answers with the counts of what was `found` in other variables."""
    where, reports = gpu.cupy.where, found.reports
    status = where(
        reports[:, STATUS] == int(Status.INVALID_INPUT), reports[:, STATUS], int(UNFINISHED)
    )
    status = where(is_empty, int(Status.INFEASIBLE), status)
    reports[:, STATUS] = where(judged.reports[:, STATUS] == int(Status.SOLVED), 0, status)
    multipliers = where(is_empty[:, None], np.nan, judged.multipliers)
    rays = where(is_empty[:, None], judged.multipliers, 0.0)
    return Outputs(judged.x, multipliers, judged.errors, reports, rays)
