"""The driver of kernels/cuda/faces.cu."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._call.batch import Batch
from gpuproj._cuda.gpu import Gpu, steps_a_launch
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.schedule import schedule_for
from gpuproj._cuda.solver import with_scratch
from gpuproj._cuda.structs import Struct, output, table
from gpuproj._prepare.reduction import Model
from gpuproj._prepare.rows import Rows

MOST_GRADIENT_STEPS = 3000
SOLVES_A_FACTOR = 3  # the usual work of a point, in factorizations with their two solves


def find_sides(gpu: Gpu, model: Model, answers: Batch) -> Any:
    """`answers` has x for "Y", and the multipliers for "warm_start"."""
    on_device = gpu.kept(model, DeviceModel, model)
    sides = gpu.cupy.empty((answers.count, answers.m + answers.n), np.int8)
    given = on_device.given(answers.parts(slice(0, answers.count)))
    on_device.by_point("faces", "find_sides", given, sides)
    return sides


class DeviceFaces:
    """`rows` had those `norms`, after its columns were divided by `roots`."""

    def __init__(self, gpu: Gpu, rows: Rows, roots: Floats, norms: Floats) -> None:
        self._gpu, self._matrix = gpu, DeviceMatrix(gpu, rows.matrix, rows.problem)
        matrix, schedule = self._matrix, schedule_for(gpu, rows)
        step_work = 2 * matrix.entries + 4 * (matrix.m + matrix.n)
        most_steps = min(steps_a_launch(step_work, 1), MOST_GRADIENT_STEPS)
        self._point_work = (
            SOLVES_A_FACTOR * (schedule.work + step_work) if schedule else most_steps * step_work
        )
        self._threads = schedule.threads if schedule else matrix.threads
        method = schedule.nodes + schedule.entries if schedule else matrix.m
        self._width = 3 * matrix.n + 5 * matrix.m + matrix.blocks + matrix.partials + method
        self._problem = Struct(
            "FaceProblem",
            pattern=matrix.pattern,
            schedule=schedule.struct if schedule else None,
            values=matrix.values,
            roots=gpu.upload(roots) if len(roots) else None,
            norms=gpu.upload(norms),
            most_steps=most_steps,
        )

    def solve(
        self, sides: Any, moves: Sequence[Any], entries: Any, forces: Sequence[Any], floor: float
    ) -> Any:
        """Fills the `forces` that are not None. Returns, on the host, which points it left open."""
        gpu, cupy, count = self._gpu, self._gpu.cupy, len(sides)
        problem = Struct("FaceProblem", **self._problem.fields, floor=floor)
        width = self._width + (entries is not None) * self._matrix.entries
        sides, is_open = cupy.ascontiguousarray(sides, np.int8), cupy.empty(count, np.int32)
        inputs = dict(
            zip(("force", "row_move", "bound_move", "entries"), (*moves, entries), strict=True)
        )
        outputs = dict(zip(("move", "row_force", "bound_force"), forces, strict=True))
        for where, scratch in with_scratch(gpu, count, width, self._point_work):
            systems = Struct(
                "FaceSystems",
                sides=sides[where],
                is_open=is_open[where],
                scratch=scratch,
                **{
                    name: table(cupy, each[where])
                    for name, each in inputs.items()
                    if each is not None
                },
                **{name: output(each[where]) for name, each in outputs.items() if each is not None},
            )
            blocks = where.stop - where.start
            gpu.launch("faces", "solve_faces", blocks, self._threads, problem, systems)
        return gpu.download(is_open) != 0
