"""The engine that solves a batch in lifted variables, and certifies it in the caller's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuproj import _native
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import round_within
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import Result, overwrite, reshaped
from gpuproj._call.status import Status
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.metric import on_host, with_verdicts
from gpuproj._cuda.model import STATUS, Outputs
from gpuproj._derivatives.faces import Faces
from gpuproj._pipeline.engine import FirstTry, Means, answers_for, result_of
from gpuproj._pipeline.lifting import Lifting

# An error in the new variables moves x by that times the root of the metric's condition, so the
# kernels aim far below `tol`.
LIFTED_AIM, LEAST_TOLERANCE = 1e-3, 1e-13
SECOND_SHARE = 0.03  # of `tol`, for a point that fails on the caller's own metric


class LiftedEngine:
    """The `Engine` for a definite metric that all points share."""

    native_plan: _native.Plan | None = None

    def __init__(self, lifting: Lifting) -> None:
        self.lifting, self.model, self._inner = lifting, lifting.model, lifting.inner

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return self._inner.expected_cpu_work(batch, call)

    def project(
        self, batch: Batch, call: Call, means: Means, first_try: FirstTry | None = None
    ) -> Result:
        if not batch.count:
            return result_of(batch, answers_for(batch, means.gpu), call, means.gpu, "")
        return reshaped(self._solve(batch.subset(slice(0, batch.count)), call, means), batch.shape)

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        batch = batch.subset(slice(0, batch.count))
        found = self._inner.queue(self.lifting.forward(batch, gpu), _aiming_lower(call), gpu)
        is_empty = found.reports[:, STATUS] == int(Status.INFEASIBLE)
        # The certificate on the caller's own data judges a ray that takes the multipliers' place.
        duals = gpu.cupy.where(is_empty[:, None], found.rays, found.multipliers)
        judged = self.lifting.certify_on(gpu, batch, *_restored(batch, found.x, duals), call.tol)
        return with_verdicts(gpu, found, judged, is_empty)

    def launch_plan(
        self,
        gpu: Gpu,
        batch: Batch,
        layouts: Layouts,
        call: Call,
        requested: RequestedOutputs | None,
    ) -> None:
        return None

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> Faces:
        return self.lifting.faces

    def face_launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> None:
        return None

    def _solve(self, batch: Batch, call: Call, means: Means) -> Result:
        holder = means.gpu if batch.is_on_device else None
        # Small weights make the new terms far larger than those on the metric itself.
        relaxed = replace(_aiming_lower(call), counts_blur=False)
        with np.errstate(all="ignore"):
            lifted = self.lifting.forward(batch, holder)
            found = self._inner.project(lifted, relaxed, means)
            result = self._judged(batch, found, holder, call.tol)
            if len(points := np.flatnonzero(result.status == Status.INACCURATE)):
                keener = replace(relaxed, tol=SECOND_SHARE * call.tol, counts_blur=call.counts_blur)
                again = self._inner.project(lifted.subset(points), keener, means.silent())
                has_ended = np.isin(again.status, (Status.SOLVED, Status.INACCURATE))
                overwrite(found, points, again, batch.xp, has_ended)
                result = self._judged(batch, found, holder, call.tol)
        return result

    def _judged(self, batch: Batch, found: Result, holder: Gpu | None, tol: float) -> Result:
        """Restore a result in the new variables, and certify it on the caller's own data."""
        x, multipliers = _restored(batch, found.x, found.multipliers)
        if holder:
            judged = self.lifting.certify_on(holder, batch, x, multipliers.copy(), tol)
            x, error, is_within = on_host(holder, judged)
        else:
            chunk = batch.chunk(slice(0, batch.count)).select(slice(None))
            is_within = (error := self.lifting.errors_of(chunk, x, multipliers)) <= tol
            x = x if batch.dtype == float else round_within(x, chunk.bounds, np)
        failure = np.where(found.solved, Status.INACCURATE, found.status)
        return replace(
            found,
            x=x,
            multipliers=multipliers,
            error=error,
            status=np.where(is_within, Status.SOLVED, failure).astype(np.int8),
            certificate=batch.xp.ascontiguousarray(found.certificate[:, : batch.m]),
        )


def _restored(batch: Batch, x: AnyArray, multipliers: AnyArray) -> tuple[AnyArray, AnyArray]:
    whole = batch.xp.ascontiguousarray
    return whole(x[:, : batch.n]), whole(multipliers[:, : batch.m])


def _aiming_lower(call: Call) -> Call:
    aim = max(call.aim * LIFTED_AIM, LEAST_TOLERANCE / call.tol)
    return replace(call, aim=min(call.aim, aim))
