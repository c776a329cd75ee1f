"""The device's part of a call."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

from gpuproj import _native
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
from gpuproj._cuda.program import DeviceProgram, Programs
from gpuproj._cuda.solver import Solver
from gpuproj._prepare.reduction import Model, Reduction


class Prepared(Protocol):
    """A model with its analyses, which the host makes."""

    model: Model
    plan: _native.Plan

    def reduction_for(self, batch: Batch) -> Reduction:
        """Presolve the polyhedron, as far as the batch's own limits allow."""


def solver_for(gpu: Gpu, host: Prepared, precision: str, batch: Batch, call: Call) -> Solver:
    model = host.model
    given = gpu.kept(model, DeviceModel, model)
    in_metric, has_cost = "metric" in model.terms, "cost" in model.terms
    first: Solver | None = None
    if not (model.is_program or call.has_only_equalities or (in_metric and has_cost)):
        first = direct.choose_direct(given, batch, call)
        if not (first or in_metric):
            reduction = host.reduction_for(batch)
            problem = gpu.kept(reduction, DeviceProblem, model, reduction, precision)
            first = Iterative(given, problem, batch, call)
    if first and not (model.terms - {"penalty"} or model.has_slight_weights):
        return first
    return Programs(given, gpu.kept(model, DeviceProgram, model, host.plan), first, call)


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
