"""The device's part of a call."""

import contextlib
from collections.abc import Callable, Iterator

from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._cuda import direct
from gpuproj._cuda.device_batch import chunks_in_place
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.iterative import Iterative
from gpuproj._cuda.leftovers import Job, Leftovers
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.pipeline import Pipeline
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._cuda.solver import Solver
from gpuproj._prepare.reduction import Model, Reduction


def solver_for(
    gpu: Gpu,
    model: Model,
    reduce: Callable[[], Reduction],
    precision: str,
    batch: Batch,
    call: Call,
) -> Solver:
    given = gpu.kept(model, DeviceModel, model)
    if solver := direct.choose_direct(given, batch, call):
        return solver
    reduction = reduce()
    problem = gpu.kept(reduction, DeviceProblem, model, reduction, precision)
    return Iterative(given, problem, batch, call)


@contextlib.contextmanager
def device_stage(gpu: Gpu, choose_solver: Callable[[], Solver], job: Job) -> Iterator[Leftovers]:
    """Give the points that the device leaves. At the context's end, the device is drained."""
    with gpu.current():
        if job.batch.is_on_device:
            chunks = chunks_in_place(choose_solver, job)
        else:
            chunks = Pipeline(choose_solver(), job).chunks()
        with contextlib.closing(chunks):
            yield Leftovers(chunks)
