"""A metric on a GPU: its products, and the driver of kernels/cuda/metric.cu."""

from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._call.batch import Batch
from gpuproj._call.status import Status
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.model import REPORT_WIDTH, STATUS, DeviceModel, Outputs
from gpuproj._cuda.solver import with_scratch
from gpuproj._cuda.structs import Struct, vectors
from gpuproj._model.matrix import to_matrix
from gpuproj._model.metric import Metric
from gpuproj._prepare.reduction import Model


def device_Q(gpu: Gpu, metric: Metric) -> DeviceMatrix:
    return DeviceMatrix(gpu, to_matrix(metric.Q))


class DeviceMetric:
    """`joined` is the model's problem, with the blocks that rows or the metric connect."""

    def __init__(self, gpu: Gpu, model: Model, metric: Metric, joined: _native.Problem) -> None:
        self._gpu, self._model = gpu, gpu.kept(model, DeviceModel, model)
        self.Q, self.B = gpu.kept(metric, device_Q, metric), DeviceMatrix(gpu, to_matrix(metric.B))
        A = DeviceMatrix(gpu, model.matrix, joined)
        self._width = A.partials + self.Q.partials + 3 * A.n + A.check_entries
        self._struct = Struct(
            "Metric", pattern=self.Q.pattern, values=self.Q.values, joined=A.pattern
        )

    def certify(self, batch: Batch, lifted_x: Any, multipliers: Any, tol: float) -> tuple[Any, ...]:
        """x in the batch's dtype, the errors, and on the host whether each is within `tol`."""
        gpu, empty, count = self._gpu, self._gpu.cupy.empty, batch.count
        reports = empty((count, REPORT_WIDTH), np.int32)
        found = Outputs(empty((count, batch.n), batch.dtype), multipliers, empty(count), reports)
        work = 2 * self.Q.entries + 4 * self._model.matrix.entries
        for where, scratch in with_scratch(gpu, count, self._width, work):
            given = self._model.given(batch.parts(where))
            results = Outputs(*(array[where] for array in found)).struct(tol)
            rest = self._struct, vectors(lifted_x[where]), scratch, results
            self._model.by_point("metric", "certify_in_metric", given, *rest)
        return found.x, found.errors, gpu.download(reports)[:, STATUS] == Status.SOLVED
