"""A projector's engines: one for its polyhedron, and those for the matrices that calls bring."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray, Floats, Mask
from gpuproj._call import settings
from gpuproj._model.matrix import Matrix
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.lifted import LiftedEngine
from gpuproj._prepare.reduction import Model

# From so many points on one matrix, its own set-up repays itself.
FEWEST_SHARING_POINTS = 16
# Beyond this size and below this density, a dense A's zeros are worth finding.
SMALL_MATRIX, SPARSE_SHARE = 2000, 0.3

AnyEngine = Engine | LiftedEngine


class Engines:
    """It keeps the last engine of each kind. Threads may replace each other's, at no harm."""

    def __init__(
        self, P: Polyhedron, weights: Floats | None, metric: Metric | None, precision: str
    ) -> None:
        self._polyhedron, self._parts = P, parts_of(P)
        self._weights, self._metric, self._precision = weights, metric, precision
        self._kept: dict[str, AnyEngine] = {}

    def usual(self, shape: tuple[int, ...]) -> AnyEngine:
        """For points of that shape."""
        engine = self._kept.get("usual")
        if engine and (
            not self._parts.fits_any_length or shape[-1:] in ((), (0,), (engine.model.matrix.n,))
        ):
            return engine
        return self._make("usual", parts_of(sized_for(self._polyhedron, shape)).matrix)

    def for_call(
        self, given: Mapping[str, AnyArray], shape: tuple[int, ...], xp: Any
    ) -> tuple[AnyEngine, AnyArray]:
        """The engine for a call that may have "A" or "entries", and each point's values, if it
        needs any.
        """
        if "A" not in given and "entries" not in given:
            return self.usual(shape), None
        if "A" in given and "entries" in given:
            raise ValueError("A and entries both replace the matrix, so give only one of them")
        matrix = parts_of(sized_for(self._polyhedron, shape)).matrix
        kind = "A" if "A" in given else "entries"
        own, wanted = given[kind], (matrix.m, matrix.n) if kind == "A" else (len(matrix.values),)
        if tuple(own.shape[-len(wanted) :]) != wanted:
            ending = ", ".join(map(str, wanted))
            raise ValueError(
                f"{kind} must have shape (..., {ending}), but its shape is {own.shape}"
            )
        leading = tuple(own.shape[: -len(wanted)])
        try:
            count = math.prod(np.broadcast_shapes(leading, shape[:-1]))
        except ValueError:
            raise ValueError(
                f"{kind} has shape {own.shape}, which does not broadcast against the batch's "
                f"{(*shape[:-1], *wanted)}"
            ) from None
        if kind == "A":
            matrix, own = self._pattern_of(own, matrix, xp)
        if (
            math.prod(leading) == 1
            and count >= FEWEST_SHARING_POINTS
            and xp is np
            and np.isfinite(own).all()
        ):
            values = own.reshape(-1).astype(float)
            # It brings only the shape now.
            return self._reuse("shared", matrix.with_values(values).keep(values != 0)), own[..., :0]
        return self._reuse(kind, matrix.with_values(np.ones(len(matrix.values)))), own

    def _pattern_of(self, A: AnyArray, like: Matrix, xp: Any) -> tuple[Matrix, AnyArray]:
        """The places that some point uses, and the values there."""
        m, n = like.m, like.n
        is_used: Mask = np.ones(m * n, bool)
        flat = A.reshape(*A.shape[:-2], m * n)
        if m * n > SMALL_MATRIX and xp is np:
            found = flat.any(axis=tuple(range(flat.ndim - 1)))
            if (earlier := self._kept.get("A")) and earlier.model.matrix.n == n:
                found[earlier.model.matrix.rows * n + earlier.model.matrix.columns] = True
            is_used = found if found.mean() < SPARSE_SHARE else is_used
        places = np.flatnonzero(is_used)
        pattern = Matrix(m, n, *np.divmod(places, n), np.ones(len(places)))
        return pattern, flat if len(places) == m * n else flat[..., places]

    def _reuse(self, kind: str, matrix: Matrix) -> AnyEngine:
        engine = self._kept.get(kind)
        if (
            engine
            and engine.model.matrix.n == matrix.n
            and all(map(np.array_equal, engine.model.matrix.entries(), matrix.entries()))
        ):
            return engine
        return self._make(kind, matrix)

    def _make(self, kind: str, matrix: Matrix) -> AnyEngine:
        bounds = parts_of(sized_for(self._polyhedron, (matrix.n,))).bounds
        weights, metric = self._weights, self._metric
        if metric and len(metric.diagonal) != matrix.n:
            raise ValueError(
                f"metric has shape {metric.Q.shape}, but the points have {matrix.n} entries"
            )
        if metric:
            weights = metric.diagonal
        elif weights is not None and len(weights) != matrix.n:
            weights = settings.checked_weights(weights, matrix.n)
        model = Model(
            matrix, bounds, weights, is_pattern=kind in ("A", "entries") and len(matrix.values) > 0
        )
        engine: AnyEngine = (
            LiftedEngine(model, metric, self._precision)
            if metric and metric.B.shape[0]
            else Engine(model, self._precision)
        )
        self._kept[kind] = engine
        return engine
