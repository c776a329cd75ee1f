"""A batch that is on the device. It stays there, and all work goes to the caller's stream."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.types import Floats, Indices, Selection
from gpuproj._call.answers import COUNTERS, Answers
from gpuproj._call.batch import Batch
from gpuproj._call.stats import Stage
from gpuproj._cuda.gpu import Gpu, OnStream
from gpuproj._cuda.leftovers import Chunks, Job
from gpuproj._cuda.model import Outputs
from gpuproj._cuda.solver import Solver, fit_in_memory, slices


class Replay(NamedTuple):
    """What a replayed launch plan has found for a flat batch. Its `reports` are on the host."""

    outputs: Outputs
    reports: Any
    factorizes: bool


class DeviceAnswers(Answers):
    """Answers whose x, multipliers, errors and rays are CuPy arrays. The rest is on the host."""

    def __init__(self, gpu: Gpu, batch: Batch, replay: Replay | None = None) -> None:
        self._gpu, self._stream, empty, count = gpu, gpu.stream(), gpu.cupy.empty, batch.count
        self.replay = replay
        if replay:
            self.outputs = replay.outputs
        else:
            outputs = Outputs.allocate(empty, count, batch.m, batch.n, batch.dtype)
            self.outputs = outputs._replace(rays=empty((count, batch.m)))
        status, stages = np.zeros((2, count), np.int8)
        super().__init__(*self.outputs[:3], status, stages, np.zeros((count, COUNTERS), np.int32))

    def window(self, where: Selection) -> None:
        return None

    def blank_rays(self) -> Floats:
        return self.outputs.rays

    def move_rays(self, points: Any, rays: Floats) -> None:
        if len(points := points[self.stages[points] != Stage.DEVICE]):
            super().move_rays(self._gpu.cupy.asarray(points), rays)
            self._stream.synchronize()

    def multipliers_in(self, where: slice) -> Callable[[Indices], Floats]:
        return lambda points: self.multipliers[self._gpu.cupy.asarray(where.start + points)].get()

    def _put_values(self, where: Selection, *values: Any) -> None:
        # The finisher's threads call this, and each has its own current device and stream.
        with self._gpu.current(), OnStream(self._gpu, self._stream):
            at = self._gpu.cupy.asarray(where)
            for array, part in zip((self.x, self.multipliers, self.error), values, strict=True):
                array[at] = self._gpu.cupy.asarray(part)
            self._stream.synchronize()


def chunks_in_place(choose_solver: Callable[[], Solver], job: Job) -> Chunks:
    """Yield the points that the device leaves. Only those and the reports reach the host.

    A call that was too long for one replay goes a chunk at a time, so that Ctrl-C can act.
    """
    batch, answers, timeline = job.batch, job.answers, job.call.timeline
    assert isinstance(answers, DeviceAnswers)
    if replay := answers.replay:
        whole = slice(0, batch.count)
        yield job.settle(whole, replay.reports, replay.factorizes, answers.multipliers_in(whole))
        return
    gpu = (solver := choose_solver()).gpu
    capacity = fit_in_memory(gpu, *solver.chunk_in_place(batch), solver.allocate)
    for where in slices(batch.count, capacity):
        start, results = timeline.now(), answers.outputs.part(where).struct(job.call.tol)
        try:
            reports = solver.solve_and_wait(solver.model.given(batch.parts(where)), results)
        except BaseException:
            gpu.stream().synchronize()  # the pinned buffers must outlive their copies
            raise
        timeline.add("device", start)
        yield job.settle(where, reports, solver.factorizes, answers.multipliers_in(where))
