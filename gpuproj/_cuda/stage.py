"""The device's part of a call."""

import contextlib
from collections.abc import Callable, Iterator

from gpuproj._cuda import direct
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.in_place import solve_in_place
from gpuproj._cuda.iterative import Iterative
from gpuproj._cuda.leftovers import Job, Leftovers
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.pipeline import Pipeline
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._prepare.reduction import Model, Reduction


@contextlib.contextmanager
def device_stage(
    gpu: Gpu, model: Model, reduce: Callable[[], Reduction], precision: str, job: Job
) -> Iterator[Leftovers]:
    """Gives the points that the device leaves. At its end, the device is drained."""
    with gpu.current():
        given = gpu.kept(model, DeviceModel, model)
        if not (solver := direct.choose_direct(given, job.call)):
            reduction = reduce()
            problem = gpu.kept(reduction, DeviceProblem, model, reduction, precision)
            solver = Iterative(given, problem, job.batch, job.call)
        chunks = (
            solve_in_place(solver, job)
            if job.batch.is_on_device
            else Pipeline(solver, job).chunks()
        )
        with contextlib.closing(chunks):
            yield Leftovers(chunks)
