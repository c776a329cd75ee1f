"""Projection in a metric Q = D + B'B, as a weighted one in the variables x and t = B x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.lazy import cached_property
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.batch import Batch, Chunk
from gpuproj._cpu.certificate import errors_in_metric
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.metric import DeviceMetric
from gpuproj._cuda.model import Outputs
from gpuproj._derivatives.faces import LOST, Forces, Moves, Wanted
from gpuproj._derivatives.in_metric import times_shared_metric
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products, to_matrix
from gpuproj._model.metric import Metric
from gpuproj._pipeline.engine import PlainEngine
from gpuproj._prepare.reduction import Model

# What each of a call's arrays gets for the new rows or variables.
FILLERS = dict(zip(Bounds._fields, (0, 0, -np.inf, np.inf), strict=True))
FILLERS |= {"warm_start": 0, "penalty": np.inf}


class Lifting:
    """The change of variables for a definite metric that all points share.

    `model` has the caller's own variables, with the diagonal of Q as its weights.
    """

    def __init__(
        self, model: Model, metric: Metric, engine_for: Callable[[Model], PlainEngine]
    ) -> None:
        assert metric.split
        own_weights, scale, self.B = metric.split
        self.model, self.metric, self._scale, extra = model, metric, scale, self.B.shape[0]
        A = sp.block_array([[model.matrix.to_scipy(), None], [self.B, -sp.eye_array(extra)]])
        matrix = to_matrix(A)
        self.fixed_entries = matrix.values[len(model.matrix.values) :]
        self._endings = {name: np.full(extra, value) for name, value in FILLERS.items()}
        self._endings["entries"] = self.fixed_entries
        bounds = Bounds(
            *(np.r_[side, self._endings[name]] for name, side in model.bounds._asdict().items())
        )
        weights = np.r_[own_weights, np.full(extra, scale)]
        self.inner = engine_for(Model(matrix, bounds, weights, model.is_pattern, model.terms))
        self._joined = model.problem.with_blocks_of(self.inner.model.problem)

    @cached_property
    def faces(self) -> "LiftedFaces":
        return LiftedFaces(self)

    def forward(self, batch: Batch, gpu: Gpu | None) -> Batch:
        """Take a flat batch to the new variables. It gets a GPU only if the batch is on one."""
        given = self._lift_on_device(self._on(gpu), batch) if gpu else self._lift(batch)
        return Batch(self.inner.model.matrix, self.inner.model.bounds, given, batch.xp)

    def errors_of(self, chunk: Chunk, x: Floats, multipliers: Floats) -> Floats:
        return errors_in_metric(self.model, self.metric, self._joined, chunk, x, multipliers)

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
    """The `Faces` for a lifted metric."""

    def __init__(self, lifting: Lifting) -> None:
        self._system, self._metric = lifting.inner.face_system, lifting.metric
        self._fixed_entries, self._m = lifting.fixed_entries, lifting.model.matrix.m
        self._zeros = np.zeros(lifting.B.shape[0], np.int8)

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        return times_shared_metric(self._metric, moves, gpu)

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
        zeros, lifted = self._zeros, lifted_sides(sides, m, len(self._zeros), xp)
        given = Moves(*(None if part is None else side_by_side(part, zeros, xp) for part in given))
        entries = None if entries is None else side_by_side(entries, self._fixed_entries, xp)
        found = self._system.solve(lifted, given, entries, wanted, workers, gpu)
        return Forces(
            *(
                None if part is None else xp.ascontiguousarray(part[:, :k])
                for part, k in zip(found, (n, m, n), strict=True)
            )
        )


def lifted_sides(sides: AnyArray, m: int, extra: int, xp: Any) -> AnyArray:
    """Add the new rows, which always hold, and the new variables, which are free."""
    zeros = np.zeros(extra, np.int8)
    parts = side_by_side(sides[..., :m], zeros + 1, xp), side_by_side(sides[..., m:], zeros, xp)
    return xp.where(sides[..., -1:] == LOST, np.int8(LOST), xp.concatenate(parts, axis=-1))


def side_by_side(first: AnyArray, second: AnyArray, xp: Any) -> AnyArray:
    """Join two arguments by columns. Each is a table, or one vector for all points."""
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    both = [
        xp.broadcast_to(constant(xp, each), (*leading, each.shape[-1])) for each in (first, second)
    ]
    return xp.concatenate(both, axis=-1)
