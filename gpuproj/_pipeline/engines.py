"""A projector's engines: one for its polyhedron, and those for what calls bring."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import AnyArray, Floats, Mask
from gpuproj._call import settings
from gpuproj._call.batch import Batch
from gpuproj._call.terms import BOTH_NORMS, NORMS, TERMS
from gpuproj._model.matrix import Matrix, to_matrix
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.lifted import LiftedEngine
from gpuproj._pipeline.whitened import WhitenedEngine
from gpuproj._prepare.reduction import Model

# From so many points on one matrix, its own set-up repays itself.
FEWEST_SHARING_POINTS = 16
# Beyond this size and below this density, a dense A's zeros are worth finding.
SMALL_MATRIX, SPARSE_SHARE = 2000, 0.3

MOST_WHITENED_VARIABLES = 128  # for a metric that the points share. Beyond, it is lifted

AnyEngine = Engine | LiftedEngine | WhitenedEngine


class Terms(NamedTuple):
    """The objective's terms that an engine is for."""

    own: frozenset[str] = frozenset()  # those that its batches carry
    shared_metric: Any = None  # a call's, as a sparse matrix


class Engines:
    """It keeps the last engine of each kind. Threads may replace each other's, at no harm."""

    def __init__(
        self, P: Polyhedron, weights: Floats | None, metric: Metric | None, precision: str
    ) -> None:
        self._polyhedron, self._parts = P, parts_of(P)
        self.rows = self._parts.matrix.m
        self._weights, self._metric, self._precision = weights, metric, precision
        self._last_used: Mask = np.empty(0, bool)  # the places of a large `A=`
        self._kept: dict[object, AnyEngine] = {}

    def usual(self, shape: tuple[int, ...]) -> AnyEngine:
        """For points of that shape."""
        engine = self._kept.get("usual")
        if engine and (
            not self._parts.fits_any_length or shape[-1:] in ((), (0,), (engine.model.matrix.n,))
        ):
            return engine
        matrix = parts_of(sized_for(self._polyhedron, shape)).matrix
        engine = self._kept["usual"] = self._make(matrix, False, Terms())
        return engine

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[AnyEngine, Batch]:
        """The engine for those arrays of `xp`, and the batch in the form that it takes."""
        own, shape = dict(given), tuple(given["Y"].shape)
        if given.keys().isdisjoint(("A", "entries", *TERMS)):
            engine = self.usual(shape)
        else:
            matrix = parts_of(sized_for(self._polyhedron, shape)).matrix
            terms = _take_terms(own, matrix.n, xp)
            kind, matrix = self._take_matrix(own, matrix, xp)
            engine = self._reuse(kind, matrix, terms)
        return engine, Batch(engine.model.matrix, engine.model.bounds, own, xp)

    def _take_matrix(
        self, given: dict[str, AnyArray], matrix: Matrix, xp: Any
    ) -> tuple[str, Matrix]:
        """Leaves "entries" in `given` if the points need them. Returns the kind and the matrix."""
        if "A" in given and "entries" in given:
            raise ValueError("A and entries both replace the matrix, so give only one of them")
        if not (kind := "A" if "A" in given else "entries" if "entries" in given else ""):
            return kind, matrix
        own = given.pop(kind)
        ending = (matrix.m, matrix.n) if kind == "A" else (len(matrix.values),)
        leading = _leading_shape(kind, own, ending, given["Y"])
        if kind == "A":
            matrix, own = self._pattern_of(own, matrix, xp)
        is_shared = math.prod(own.shape[:-1]) == 1 and math.prod(leading) >= FEWEST_SHARING_POINTS
        if is_shared and xp is np and np.isfinite(own).all():
            values = own.reshape(-1).astype(float)
            kind, matrix = "shared", matrix.with_values(values).keep(values != 0)
        elif len(matrix.values):
            given["entries"] = own
            return kind, matrix.with_values(np.ones(len(matrix.values)))
        _broadcast_points(given, leading, xp)
        return kind, matrix

    def _pattern_of(self, A: AnyArray, like: Matrix, xp: Any) -> tuple[Matrix, AnyArray]:
        """The places that some point uses, and the values there."""
        m, n = like.m, like.n
        is_used: Mask = np.ones(m * n, bool)
        flat = A.reshape(*A.shape[:-2], m * n)
        if m * n > SMALL_MATRIX and xp is np:
            found = flat.any(axis=tuple(range(flat.ndim - 1)))
            if self._last_used.shape == found.shape:
                found |= self._last_used
            is_used = self._last_used = found if found.mean() < SPARSE_SHARE else is_used
        places = np.flatnonzero(is_used)
        pattern = Matrix(m, n, *np.divmod(places, n), np.ones(len(places)))
        return pattern, flat if len(places) == m * n else flat[..., places]

    def _reuse(self, kind: str, matrix: Matrix, terms: Terms) -> AnyEngine:
        engine = self._kept.get(key := (kind, terms.own, terms.shared_metric is None))
        if not (engine and _is_for(engine, matrix, terms.shared_metric)):
            is_pattern = kind in ("A", "entries") and len(matrix.values) > 0
            engine = self._kept[key] = self._make(matrix, is_pattern, terms)
        return engine

    def _make(self, matrix: Matrix, is_pattern: bool, terms: Terms) -> AnyEngine:
        bounds = parts_of(sized_for(self._polyhedron, (matrix.n,))).bounds
        weights, metric = (None, None) if terms.own & {*NORMS} else (self._weights, self._metric)
        if terms.shared_metric is not None:
            metric = Metric(terms.shared_metric, matrix.n)
        if metric and len(metric.diagonal) != matrix.n:
            raise ValueError(
                f"metric has shape {metric.Q.shape}, but the points have {matrix.n} entries"
            )
        if metric:
            weights = metric.diagonal
        elif weights is not None and len(weights) != matrix.n:
            weights = settings.checked_weights(weights, matrix.n)
        model = Model(matrix, bounds, weights, is_pattern, terms.own)
        if "metric" in terms.own:
            return WhitenedEngine(model, self._precision)
        if metric and (metric.B.shape[0] or terms.shared_metric is not None):
            return LiftedEngine(model, metric, self._precision)
        return Engine(model, self._precision)


def is_lifted(shape: tuple[int, ...]) -> bool:
    """Whether a call's dense metric is set up on the host, as a projector's is."""
    return len(shape) == 2 and shape[1] > MOST_WHITENED_VARIABLES


def _take_terms(given: dict[str, AnyArray], n: int, xp: Any) -> Terms:
    """Leaves in `given` those that the batch carries, in its form."""
    if "weights" in given and "metric" in given:
        raise ValueError(BOTH_NORMS)
    shared = None
    if (Q := given.pop("metric", None)) is not None:
        _leading_shape("metric", Q, (n, n), given["Y"])
        if sp.issparse(Q) or is_lifted(Q.shape):
            shared = to_matrix(Q, "metric").to_scipy()
        else:
            given["metric"] = Q.reshape(*Q.shape[:-2], n * n)
    return Terms(frozenset(given.keys() & TERMS), shared)


def _leading_shape(
    name: str, array: AnyArray, ending: tuple[int, ...], Y: AnyArray
) -> tuple[int, ...]:
    """That of the array and Y together."""
    if tuple(array.shape[-len(ending) :]) != ending:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, ending))}), but its shape "
            f"is {array.shape}"
        )
    try:
        return np.broadcast_shapes(array.shape[: -len(ending)], Y.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast against the batch's "
            f"{(*Y.shape[:-1], *ending)}"
        ) from None


def _broadcast_points(given: dict[str, AnyArray], leading: tuple[int, ...], xp: Any) -> None:
    """An argument that the batch does not carry may still add axes to it."""
    given["Y"] = xp.broadcast_to(given["Y"], (*leading, *given["Y"].shape[-1:]))


def _is_for(engine: AnyEngine, matrix: Matrix, Q: Any) -> bool:
    if isinstance(engine, LiftedEngine) and Q is not None and engine.metric.differs_from(Q):
        return False
    own = engine.model.matrix
    return own is matrix or (
        own.n == matrix.n and all(map(np.array_equal, own.entries(), matrix.entries()))
    )
