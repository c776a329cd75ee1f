"""A batch that is on the device. It stays there, and all work goes to the caller's stream."""

from typing import Any

import numpy as np

from gpuproj._base.types import Floats, Selection
from gpuproj._call.answers import COUNTERS, Answers
from gpuproj._call.batch import Batch
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.leftovers import Chunks, Job
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.model import REPORT_WIDTH, Outputs
from gpuproj._cuda.solver import Solver, fit_in_memory, slices


class DeviceAnswers(Answers):
    """x, the multipliers and the errors are CuPy arrays. The rest is on the host."""

    def __init__(self, gpu: Gpu, batch: Batch) -> None:
        self._gpu, self._stream, cupy, count = gpu, gpu.stream(), gpu.cupy, batch.count
        self._rays = cupy.zeros((count, batch.m))
        super().__init__(
            cupy.empty((count, batch.n), batch.dtype),
            cupy.empty((count, batch.m)),
            cupy.empty(count),
            np.zeros(count, np.int8),
            np.zeros(count, np.int8),
            np.zeros((count, COUNTERS), np.int32),
        )

    def window(self, where: Selection) -> None:
        return None

    def blank_rays(self) -> Floats:
        return self._rays

    def move_rays(self, points: Any, rays: Floats) -> None:
        super().move_rays(self._gpu.cupy.asarray(points), rays)
        self._stream.synchronize()

    def _put_values(self, where: Selection, *values: Any) -> None:
        # The finisher's threads call this, and each has its own current device and stream.
        with self._gpu.current(), self._stream:
            at = self._gpu.cupy.asarray(where)
            for array, part in zip((self.x, self.multipliers, self.error), values, strict=True):
                array[at] = self._gpu.cupy.asarray(part)
            self._stream.synchronize()


def solve_in_place(solver: Solver, job: Job) -> Chunks:
    """Only the reports and the unfinished points reach the host."""
    gpu, batch, answers, timeline = solver.gpu, job.batch, job.answers, job.call.timeline
    wanted = min(batch.count, max(solver.ample_points(batch), WARP))
    converting = 8 * sum(map(batch.width, batch.given))
    capacity = fit_in_memory(gpu, wanted, solver.point_bytes + converting, solver.allocate)
    for where in slices(batch.count, capacity):
        start, reports = (
            timeline.now(),
            gpu.cupy.empty((where.stop - where.start, REPORT_WIDTH), np.int32),
        )
        out = Outputs(answers.x[where], answers.multipliers[where], answers.error[where], reports)
        try:
            given = solver.model.given(batch.parts(where))
            reports = solver.solve_and_wait(given, out.struct(job.call.tol))
        except BaseException:
            gpu.stream().synchronize()  # the pinned buffers must outlive their copies
            raise
        timeline.add("device", start)
        yield job.settle(
            where,
            reports,
            lambda points, out=out: out.multipliers[gpu.cupy.asarray(points)].get(),  # type: ignore[misc]
        )
