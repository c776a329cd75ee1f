"""The engine that solves a batch in other variables, and certifies it in the caller's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.answers import round_within
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result, overwrite, reshaped
from gpuproj._call.status import Status
from gpuproj._cuda import direct as on_device
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.metric import on_host, with_verdicts
from gpuproj._cuda.model import STATUS, DeviceModel, Outputs
from gpuproj._cuda.planned import ProjectionLaunches
from gpuproj._derivatives.faces import Faces
from gpuproj._pipeline.engine import FirstTry, Means, PlainEngine, answers_for, result_of
from gpuproj._prepare.reduction import Model

# An error in the new variables moves x by that times the root of the metric's condition, so the
# kernels aim far below `tol`.
TRANSFORMED_AIM, LEAST_TOLERANCE = 1e-3, 1e-13
SECOND_SHARE = 0.03  # of `tol`, for a point that fails on the caller's own metric


class Transformed(NamedTuple):
    """A flat batch in the new variables, with the engine for those and the way back."""

    engine: PlainEngine
    batch: Batch
    # From the new variables and their multipliers to x and the multipliers of the caller's rows.
    restore: Callable[[AnyArray, AnyArray], tuple[AnyArray, AnyArray]]
    # From a first result to a batch on which a second try may do better.
    refine: Callable[[Result], Batch]


class Transform(Protocol):
    """A change of variables. Its methods get a GPU only where the batch is on one."""

    model: Model  # in the caller's variables
    # An engine that may take the metric as it is, for a first try.
    direct: PlainEngine | None
    # Whether a ray in the new variables is one in the caller's, and whether a second try should
    # move y nearer where rounding blurs the new variables.
    keeps_rays: bool
    retries_blur: bool
    route_name: str | None  # in place of that of the new variables

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        """Estimate the multiply-adds for one point of the batch."""

    def most_points(self, batch: Batch) -> int:
        """Return how many points may exist in the new variables at one time."""

    def forward(self, batch: Batch, gpu: Gpu | None) -> Transformed:
        """Take a flat batch to the new variables."""

    def errors_of(self, chunk: Chunk, x: Floats, multipliers: Floats) -> Floats:
        """Measure answers on the host, on the caller's own metric."""

    def certify_on(
        self, gpu: Gpu, batch: Batch, x: AnyArray, multipliers: AnyArray, tol: float
    ) -> Outputs:
        """Do so on the device. The outputs have x in the batch's dtype."""

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        """Return the systems on faces, in this metric."""


class TransformedEngine:
    """The `Engine` for a metric."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.model, self._direct = transform, transform.model, transform.direct
        self.expected_cpu_work, self.faces_for = transform.expected_cpu_work, transform.faces_for

    @property
    def native_plan(self) -> _native.Plan | None:
        plan = self._direct.native_plan if self._direct else None
        return plan if plan and plan.has_direct_kernel else None

    def project(
        self, batch: Batch, call: Call, means: Means, first_try: FirstTry | None = None
    ) -> Result:
        gpu, step = means.gpu, self.transform.most_points(batch)
        if direct := self._direct_on(gpu, batch, call):
            result = direct.project(batch, call, means, first_try)
            points, means = np.flatnonzero(result.status), means.silent()
        elif 0 < batch.count <= step:
            return reshaped(
                self._solve(batch.subset(slice(0, batch.count)), call, means), batch.shape
            )
        else:
            route = self.transform.route_name or ""
            result = result_of(batch, answers_for(batch, gpu), call, gpu, route)
            points = np.arange(batch.count)
        for first in range(0, len(points), step):
            slab = points[first : first + step]
            overwrite(result, slab, self._solve(batch.subset(slab), call, means), batch.xp)
        return result

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        if direct := self._direct_on(gpu, batch, call):
            return direct.queue(batch, call, gpu)
        batch, transform = batch.subset(slice(0, batch.count)), self.transform
        inner = transform.forward(batch, gpu)
        found = inner.engine.queue(inner.batch, _aiming_lower(call), gpu)
        is_empty = found.reports[:, STATUS] == int(Status.INFEASIBLE)
        # The certificate on the caller's own data judges a ray that takes the multipliers' place.
        duals = gpu.cupy.where(is_empty[:, None], found.rays, found.multipliers)
        judged = transform.certify_on(gpu, batch, *inner.restore(found.x, duals), call.tol)
        if not transform.keeps_rays:
            is_empty = judged.reports[:, STATUS] == int(Status.INFEASIBLE)
        return with_verdicts(gpu, found, judged, is_empty)

    def launch_plan(
        self,
        gpu: Gpu,
        batch: Batch,
        layouts: Layouts,
        call: Call,
        requested: RequestedOutputs | None,
    ) -> ProjectionLaunches | None:
        direct = self._direct_on(gpu, batch, call)
        return direct.launch_plan(gpu, batch, layouts, call, requested) if direct else None

    def face_launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> None:
        return None

    def _direct_on(self, gpu: Gpu | None, batch: Batch, call: Call) -> PlainEngine | None:
        """Return the engine that takes the metric as it is, if that device has a kernel for it."""
        if gpu and self.native_plan:
            with gpu.current():
                model = gpu.kept(self.model, DeviceModel, self.model)
                return self._direct if on_device.choose_direct(model, batch, call) else None
        return self._direct if self.native_plan else None

    def _solve(self, batch: Batch, call: Call, means: Means) -> Result:
        """Solve a flat batch in the new variables."""
        holder, transform = means.gpu if batch.is_on_device else None, self.transform
        # Small weights make the new terms far larger than those on the metric itself.
        relaxed = replace(_aiming_lower(call), counts_blur=False)
        with np.errstate(all="ignore"):
            inner = transform.forward(batch, holder)
            found = inner.engine.project(inner.batch, relaxed, means)
            result = self._judged(batch, inner, found, holder, call.tol)
            is_near = (result.status == Status.INACCURATE) & (found.status != Status.INFEASIBLE)
            if len(points := np.flatnonzero(is_near)):
                counts_blur = transform.retries_blur and call.counts_blur
                keener = replace(relaxed, tol=SECOND_SHARE * call.tol, counts_blur=counts_blur)
                again = inner.engine.project(
                    inner.refine(found).subset(points), keener, means.silent()
                )
                has_ended = np.isin(again.status, (Status.SOLVED, Status.INACCURATE))
                overwrite(found, points, again, batch.xp, has_ended)
                result = self._judged(batch, inner, found, holder, call.tol)
        if not transform.keeps_rays:
            self._find_empty_sets(batch, result, call, means.silent())
        return result

    def _judged(
        self, batch: Batch, inner: Transformed, found: Result, holder: Gpu | None, tol: float
    ) -> Result:
        """Restore a result in the new variables, and certify it on the caller's own data."""
        transform, xp = self.transform, batch.xp
        x, multipliers = inner.restore(found.x, found.multipliers)
        if holder:
            judged = transform.certify_on(holder, batch, x, multipliers.copy(), tol)
            x, error, is_within = on_host(holder, judged)
        else:
            chunk = batch.chunk(slice(0, batch.count)).select(slice(None))
            error = transform.errors_of(chunk, x, multipliers)
            x, is_within = (
                x if batch.dtype == float else round_within(x, chunk.bounds, np),
                error <= tol,
            )
        is_refuted = found.solved | (
            (found.status == Status.INFEASIBLE) & (not transform.keeps_rays)
        )
        failure = np.where(is_refuted, Status.INACCURATE, found.status)
        rays = found.certificate[:, : batch.m]
        return replace(
            found,
            x=x,
            multipliers=multipliers,
            error=error,
            status=np.where(is_within, Status.SOLVED, failure).astype(np.int8),
            certificate=xp.ascontiguousarray(rays)
            if transform.keeps_rays
            else xp.zeros(rays.shape),
            stats=replace(found.stats, route=transform.route_name or found.stats.route),
        )

    @cached_property
    def _without_metric(self) -> PlainEngine:
        model = self.model
        assert self._direct
        terms = model.terms - {"metric"}
        return self._direct.on_model(
            Model(model.matrix, model.bounds, None, model.is_pattern, terms)
        )

    def _find_empty_sets(self, batch: Batch, result: Result, call: Call, means: Means) -> None:
        """Look for rays on the caller's own matrix. Whether a set is empty needs no metric."""
        if len(points := np.flatnonzero(result.status == Status.INACCURATE)):
            plain = batch.subset(points, metric=None, warm_start=None)
            found = self._without_metric.project(plain, call, means)
            overwrite(result, points, found, batch.xp, found.status == Status.INFEASIBLE)


def _aiming_lower(call: Call) -> Call:
    return replace(
        call, aim=min(call.aim, max(call.aim * TRANSFORMED_AIM, LEAST_TOLERANCE / call.tol))
    )
