"""Projection in a metric Q = D + B'B, as a weighted one in the variables x and t = B x."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.answers import round_within
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._call.stats import reshaped
from gpuproj._call.status import Status
from gpuproj._cpu.certificate import InMetric, errors_of
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.metric import DeviceMetric, device_Q, on_host, with_verdicts
from gpuproj._cuda.model import STATUS, Outputs
from gpuproj._derivatives.faces import LOST, FaceSystem, Forces, Moves, Wanted
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products, to_matrix
from gpuproj._model.metric import Metric
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.whitening import side_by_side
from gpuproj._prepare.reduction import Model

# A gap in t = B x moves x by that times the root of Q's condition, so the kernels aim far below
# `tol`.
LIFTED_AIM, LEAST_TOLERANCE = 1e-3, 1e-13
SECOND_SHARE = 0.03  # of `tol`, for a point that passes when lifted but fails on Q itself


def aim_in_a_metric(call: Call) -> float:
    return min(call.aim, max(call.aim * LIFTED_AIM, LEAST_TOLERANCE / call.tol))


class LiftedEngine:
    """`model` has the caller's own variables, with the diagonal of Q as its weights."""

    def __init__(self, model: Model, metric: Metric, precision: str) -> None:
        self.model, self.metric, extra = model, metric, metric.B.shape[0]
        A = sp.block_array([[model.matrix.to_scipy(), None], [metric.B, -sp.eye_array(extra)]])
        matrix = to_matrix(A)
        self.fixed_entries = matrix.values[len(model.matrix.values) :]
        # What each of a call's arrays gets for the new rows or variables.
        self._endings = {"entries": self.fixed_entries} | {
            name: np.full(extra, value)
            for name, value in zip(
                (*Bounds._fields, "warm_start", "penalty"),
                (0, 0, -np.inf, np.inf, 0, np.inf),
                strict=True,
            )
        }
        bounds = Bounds(
            *(np.r_[side, self._endings[name]] for name, side in model.bounds._asdict().items())
        )
        weights = np.r_[metric.own_weights, np.ones(extra)]
        self.inner = Engine(Model(matrix, bounds, weights, model.is_pattern, model.own), precision)
        self._joined = model.problem.with_blocks_of(self.inner.model.problem)

    @cached_property
    def _faces(self) -> "LiftedFaces":
        return LiftedFaces(self)

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> "LiftedFaces":
        return self._faces

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return self.inner.expected_cpu_work(batch, call)

    def project(
        self,
        batch: Batch,
        call: Call,
        gpu: Gpu | None,
        workers: int,
        advance: Callable[[int], None],
    ) -> Result:
        xp, resident = batch.xp, None
        if gpu and batch.is_on_device:
            resident = self._on(gpu)
        call.aim = aim_in_a_metric(call)
        with np.errstate(all="ignore"):
            if gpu and resident:
                given = self._lift_on_device(resident, batch)

                def certify(x: AnyArray, multipliers: AnyArray) -> tuple[Any, ...]:
                    return on_host(gpu, resident.certify(batch, x, multipliers, call.tol))
            else:
                chunk = batch.chunk(slice(0, batch.count)).select(slice(None))
                given = self._lift(batch, chunk)
                certify = functools.partial(self._certify, batch, chunk, tol=call.tol)

            def solve(where: Any, call: Call, advance: Callable[[int], None]) -> Result:
                own = {
                    name: each[where] if each.ndim == 2 else each for name, each in given.items()
                }
                lifted = Batch(self.inner.model.matrix, self.inner.model.bounds, own, xp)
                return self.inner.project(lifted, call, gpu, workers, advance)

            def cut(array: AnyArray, width: int) -> AnyArray:
                return xp.ascontiguousarray(array[:, :width])

            # The small weights make the lifted terms far louder than those on Q.
            found = solve(slice(None), replace(call, counts_blur=False), advance)
            exact, multipliers = cut(found.x, batch.n), cut(found.multipliers, batch.m)
            x, error, is_within = certify(exact, multipliers)
            if len(at := np.flatnonzero(found.solved & ~is_within)):
                again = solve(
                    xp.asarray(at), replace(call, tol=SECOND_SHARE * call.tol), lambda _: None
                )
                kept = np.flatnonzero(np.isin(again.status, (Status.SOLVED, Status.INACCURATE)))
                at, kept = xp.asarray(at[kept]), xp.asarray(kept)
                exact[at] = cut(again.x[kept], batch.n)
                multipliers[at] = cut(again.multipliers[kept], batch.m)
                x, error, is_within = certify(exact, multipliers)
        failure = np.where(found.solved, Status.INACCURATE, found.status)
        status = np.where(is_within, Status.SOLVED, failure).astype(np.int8)
        rays = cut(found.certificate, batch.m)
        x, multipliers, rays, error, status = (
            each.reshape(batch.shape + each.shape[1:])
            for each in (x, multipliers, rays, error, status)
        )
        stats = reshaped(found.stats, batch.shape)
        found = replace(found, status=status, stats=stats, certificate=rays)
        return replace(found, x=x, multipliers=multipliers, error=error)

    def queue(self, batch: Batch, call: Call, gpu: Gpu) -> Outputs:
        resident, inner, xp = self._on(gpu), self.inner.model, batch.xp
        lifted = Batch(inner.matrix, inner.bounds, self._lift_on_device(resident, batch), xp)
        found = self.inner.queue(lifted, replace(call, aim=aim_in_a_metric(call)), gpu)
        x = xp.ascontiguousarray(found.x[:, : batch.n])
        multipliers = xp.ascontiguousarray(found.multipliers[:, : batch.m])
        judged = resident.certify(batch, x, multipliers, call.tol)
        is_empty = found.reports[:, STATUS] == int(Status.INFEASIBLE)
        return with_verdicts(gpu, found, judged, found.rays[:, : batch.m], is_empty)

    def _on(self, gpu: Gpu) -> DeviceMetric:
        return gpu.kept(self, DeviceMetric, self.model, self.metric, self._joined)

    def _lift(self, batch: Batch, chunk: Chunk) -> dict[str, Floats]:
        own = chunk.bounds._asdict() | {
            "warm_start": chunk.start,
            "entries": chunk.entries,
            "penalty": chunk.penalty,
        }
        given = {
            name: side_by_side(own[name], self._endings[name], np)
            for name in batch.given
            if name != "Y"
        }
        given["Y"] = np.hstack([chunk.y, chunk.y @ self.metric.B.T])
        if chunk.start is not None:
            # The new rows' multipliers are B (y - x), where x is what the start alone would give.
            pull = Products(self.model.matrix, chunk.entries).pull(chunk.start)
            given["warm_start"][:, batch.m :] = -self.metric.solve(pull) @ self.metric.B.T
        return given

    def _lift_on_device(self, metric: DeviceMetric, batch: Batch) -> dict[str, AnyArray]:
        """A start is dropped: to lift it takes a solve with Q."""
        own, xp = batch.parts(slice(0, batch.count)), batch.xp
        y, _ = own.pop("Y"), own.pop("warm_start", None)
        given = {name: side_by_side(array, self._endings[name], xp) for name, array in own.items()}
        return given | {"Y": xp.concatenate([y, metric.B.activity(y)], axis=1)}

    def _certify(
        self, batch: Batch, chunk: Chunk, x: Floats, multipliers: Floats, tol: float
    ) -> tuple[Any, ...]:
        """As `on_host` gives it, on the caller's own Q. See docs/accuracy.md."""
        Q, diagonal = self.metric.Q, self.metric.diagonal
        origins = (
            x - (x - chunk.y) @ Q / diagonal,
            (np.abs(x) + np.abs(chunk.y)) @ abs(Q) / diagonal,
        )
        metric = InMetric(self._joined, np.array(origins, order="C"))
        error = errors_of(self.model, chunk, x, multipliers, metric).whole
        rounded = x if batch.dtype == np.float64 else round_within(x, chunk.bounds, np)
        return rounded, error, error <= tol


class LiftedFaces:
    """As `FaceSystem`. On every face the new rows hold, and the new variables are free."""

    def __init__(self, engine: LiftedEngine) -> None:
        self._system, self._metric = FaceSystem(engine.inner.model), engine.metric
        self._fixed_entries, self._m = engine.fixed_entries, engine.model.matrix.m

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        found = (
            gpu.kept(self._metric, device_Q, self._metric).activity(moves)
            if gpu
            else moves @ self._metric.Q
        )
        return found.astype(moves.dtype)

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        xp, m, n = gpu.cupy if gpu else np, self._m, len(self._metric.diagonal)
        zeros = np.zeros(self._metric.B.shape[0], np.int8)
        parts = side_by_side(sides[:, :m], zeros + 1, xp), side_by_side(sides[:, m:], zeros, xp)
        lifted = xp.where(sides[:, -1:] == LOST, np.int8(LOST), xp.concatenate(parts, axis=1))
        given = Moves(*(None if part is None else side_by_side(part, zeros, xp) for part in given))
        entries = None if entries is None else side_by_side(entries, self._fixed_entries, xp)
        found = self._system.solve(lifted, given, entries, wanted, workers, gpu)
        return Forces(
            *(
                None if part is None else xp.ascontiguousarray(part[:, :k])
                for part, k in zip(found, (n, m, n), strict=True)
            )
        )
