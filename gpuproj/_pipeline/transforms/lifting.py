"""Projection in a metric Q = D + B'B, as a weighted one in the variables x and t = B x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._cpu.certificate import InMetric, errors_of
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.metric import DeviceMetric, device_Q
from gpuproj._cuda.model import Outputs
from gpuproj._derivatives.faces import LOST, Forces, Moves, Wanted
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products, to_matrix
from gpuproj._model.metric import Metric
from gpuproj._pipeline.engine import PlainEngine
from gpuproj._pipeline.transforms.engine import Transformed
from gpuproj._prepare.reduction import Model


class Lifting:
    """The `Transform` for a metric that all points share.

    `model` has the caller's own variables, with the diagonal of Q as its weights.
    """

    direct: PlainEngine | None = None
    route_name: str | None = None
    keeps_rays = retries_blur = True

    def __init__(
        self, model: Model, metric: Metric, engine_for: Callable[[Model], PlainEngine]
    ) -> None:
        assert metric.split
        own_weights, scale, self.B = metric.split
        self.model, self.metric, self._scale, extra = model, metric, scale, self.B.shape[0]
        A = sp.block_array([[model.matrix.to_scipy(), None], [self.B, -sp.eye_array(extra)]])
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
        weights = np.r_[own_weights, np.full(extra, scale)]
        self.inner = engine_for(Model(matrix, bounds, weights, model.is_pattern, model.terms))
        self._joined = model.problem.with_blocks_of(self.inner.model.problem)

    @cached_property
    def _faces(self) -> "LiftedFaces":
        return LiftedFaces(self)

    def faces_for(self, batch: Batch | None, gpu: Gpu | None) -> "LiftedFaces":
        return self._faces

    def expected_cpu_work(self, batch: Batch, call: Call) -> float:
        return self.inner.expected_cpu_work(batch, call)

    def most_points(self, batch: Batch) -> int:
        return max(batch.count, 1)

    def forward(self, batch: Batch, gpu: Gpu | None) -> Transformed:
        given = self._lift_on_device(self._on(gpu), batch) if gpu else self._lift(batch)
        lifted = Batch(self.inner.model.matrix, self.inner.model.bounds, given, xp := batch.xp)

        def restore(x: AnyArray, multipliers: AnyArray) -> tuple[AnyArray, AnyArray]:
            return xp.ascontiguousarray(x[:, : batch.n]), xp.ascontiguousarray(
                multipliers[:, : batch.m]
            )

        return Transformed(self.inner, lifted, restore, lambda _: lifted)

    def errors_of(self, chunk: Chunk, x: Floats, multipliers: Floats) -> Floats:
        Q, diagonal = self.metric.Q, self.metric.diagonal
        origins = (
            x - (x - chunk.y) @ Q / diagonal,
            (np.abs(x) + np.abs(chunk.y)) @ abs(Q) / diagonal,
        )
        metric = InMetric(self._joined, np.array(origins, order="C"))
        return errors_of(self.model, chunk, x, multipliers, metric).whole

    def certify_on(
        self, gpu: Gpu, batch: Batch, x: AnyArray, multipliers: AnyArray, tol: float
    ) -> Outputs:
        return self._on(gpu).certify(batch, x, multipliers, tol)

    def _on(self, gpu: Gpu) -> DeviceMetric:
        return gpu.kept(self, DeviceMetric, self.model, self.metric, self._joined)

    def _lift(self, batch: Batch) -> dict[str, Floats]:
        chunk = batch.chunk(slice(0, batch.count)).select(slice(None))
        own = chunk.bounds._asdict() | {"warm_start": chunk.start, **chunk.others}
        given = {
            name: side_by_side(own[name], self._endings[name], np)
            for name in batch.given
            if name != "Y"
        }
        given["Y"] = np.hstack([chunk.y, chunk.y @ self.B.T])
        if chunk.start is not None:
            # The new rows' multipliers are B (y - x), where x is what the start alone would give.
            pull = Products(self.model.matrix, chunk.entries).pull(chunk.start)
            given["warm_start"][:, batch.m :] = -self._scale * self.metric.solve(pull) @ self.B.T
        return given

    def _lift_on_device(self, metric: DeviceMetric, batch: Batch) -> dict[str, AnyArray]:
        """Lift a batch on a GPU. A warm start is dropped, since to lift it takes a solve with Q."""
        own, xp = batch.parts(slice(0, batch.count)), batch.xp
        y, _ = own.pop("Y"), own.pop("warm_start", None)
        given = {name: side_by_side(array, self._endings[name], xp) for name, array in own.items()}
        return given | {"Y": xp.concatenate([y, metric.B.activity(y)], axis=1)}


class LiftedFaces:
    """The `Faces` for a lifted metric: the new rows always hold, and the new variables are free."""

    def __init__(self, lifting: Lifting) -> None:
        self._system, self._metric = lifting.inner.face_system, lifting.metric
        self._fixed_entries, self._m = lifting.fixed_entries, lifting.model.matrix.m
        self._zeros = np.zeros(lifting.B.shape[0], np.int8)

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
        zeros = self._zeros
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


def side_by_side(first: AnyArray, second: AnyArray, xp: Any) -> AnyArray:
    """Join two arguments by columns. Each is a table, or one vector for all points."""
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    both = [
        xp.broadcast_to(constant(xp, each), (*leading, each.shape[-1])) for each in (first, second)
    ]
    return xp.concatenate(both, axis=-1)
