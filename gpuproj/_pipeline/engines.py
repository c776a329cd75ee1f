"""A projector's engines: one for its polyhedron, and those for what calls bring."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray, Floats, Mask
from gpuproj._call import settings
from gpuproj._call.arguments import (
    MATRICES,
    NORMS,
    TERMS,
    ending_of,
    joint_leading_shape,
    require_compatible,
)
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.stats import Timeline
from gpuproj._cuda.faces import MOVES, FaceLaunches
from gpuproj._cuda.gpu import KEPT_PLANS, Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.kinds import face_kernel_for, kernel_for
from gpuproj._cuda.layouts import Layouts, Shapes, blanks
from gpuproj._cuda.planned import ProjectionLaunches, without_copies
from gpuproj._model.matrix import Matrix, to_matrix
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline import dense
from gpuproj._pipeline.engine import Engine, PlainEngine
from gpuproj._pipeline.lifted_engine import LiftedEngine
from gpuproj._pipeline.lifting import Lifting
from gpuproj._prepare.reduction import Model

# From so many points on one matrix, its own set-up repays itself.
FEWEST_SHARING_POINTS = 16
# Beyond this size and below this density, a dense A's zeros are worth finding.
SMALL_MATRIX, SPARSE_SHARE = 2000, 0.3

MOST_CARRIED_VARIABLES = 128  # of a shared dense metric that a call carries. Beyond, it is set up


class Terms(NamedTuple):
    """The objective's terms that an engine is for."""

    carried: frozenset[str] = frozenset()  # those that its batches carry
    shared_metric: Matrix | None = None  # a call's


class Engines:
    """A projector's engines, the last of each kind.

    Threads may replace each other's, at no harm.
    """

    def __init__(
        self,
        P: Polyhedron,
        weights: Floats | None,
        metric: Metric | None,
        precision: str,
        tol: float,
    ) -> None:
        self._polyhedron, self._parts, self.tol = P, parts_of(P), tol
        self._weights, self._metric, self._precision = weights, metric, precision
        self._last_used: Mask = np.empty(0, bool)  # the places of a large `A=`
        self._kept: dict[object, tuple[Engine, Metric | None]] = {}
        self._kernels: dict[object, str] = {}
        self._launch_plans = Recent(KEPT_PLANS)

    def kernel_for(self, names: Collection[str], is_backward: bool = False) -> str:
        """Name the kind of CUDA kernel for a call with those arguments."""
        if (found := self._kernels.get(key := (is_backward, *names))) is None:
            in_metric = self._metric and not any(name in names for name in NORMS)
            choose = face_kernel_for if is_backward else kernel_for
            found = self._kernels[key] = choose(None if in_metric else self._parts.matrix, names)
        return found

    def native_plan_for(self, given: Mapping[str, AnyArray]) -> _native.Plan | None:
        """Find the plan that takes NumPy's arrays of this kind of call just as they come."""
        engine, arrays = self._engine_for(given, np)
        if "metric" in given and "metric" not in arrays:  # its engine serves that one alone
            return None
        matrix = engine.model.matrix
        for name in given.keys() & MATRICES:
            # It has no search for the zeros of a matrix, or for one that the points share.
            if not engine.model.is_pattern or math.prod(ending_of(name, matrix)) != len(
                matrix.values
            ):
                return None
        return engine.native_plan

    def projection_plan(
        self, gpu: Gpu, layouts: Layouts, requested: RequestedOutputs | None
    ) -> ProjectionLaunches | None:
        """Find the launches for arrays of those layouts, unless CuPy must first convert them."""

        def record() -> ProjectionLaunches | None:
            if "metric" in layouts and is_lifted(layouts["metric"].shape):
                return None
            _, batch = self.batch_of(blanks(layouts), Shapes)
            engine, batch = self.batch_of(blanks(without_copies(layouts, batch)), Shapes)
            call = Call(self.tol, _native.Stop(np.inf), Timeline())
            return engine.launch_plan(gpu, batch, layouts, call, requested)

        return self._launch_plans.get((gpu, requested, frozenset(layouts.items())), record)

    def face_plan(self, gpu: Gpu, layouts: Layouts, wanted: Sequence[bool]) -> FaceLaunches | None:
        """Do as `projection_plan` does, for the systems on faces."""

        def record() -> FaceLaunches | None:
            if "metric" in layouts:
                return None
            data, n = blanks(layouts), layouts["sides"].shape[-1] - self._parts.matrix.m
            shapes = [data.pop(name).shape[:-1] for name in ("sides", *MOVES) if name in data]
            points = np.broadcast_to(0.0, (*np.broadcast_shapes(*shapes), n))
            engine, batch = self.batch_of({"Y": points, **data}, Shapes)
            return engine.face_launch_plan(gpu, layouts, batch.shape, wanted)

        return self._launch_plans.get((gpu, *wanted, frozenset(layouts.items())), record)

    def usual(self, shape: tuple[int, ...]) -> Engine:
        """Return the engine for points of that shape, in a call that brings no matrix or term."""
        engine, _ = self._kept.get("usual", (None, None))
        if engine and (
            not self._parts.fits_any_length or shape[-1:] in ((), (0,), (engine.model.matrix.n,))
        ):
            return engine
        matrix = parts_of(sized_for(self._polyhedron, shape)).matrix
        found = self._kept["usual"] = self._make(matrix, False, Terms())
        return found[0]

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[Engine, Batch]:
        """Return the engine for those arrays of `xp`, and the batch in the form that it takes."""
        engine, arrays = self._engine_for(given, xp)
        return engine, Batch(engine.model.matrix, engine.model.bounds, arrays, xp)

    def _engine_for(
        self, given: Mapping[str, AnyArray], xp: Any
    ) -> tuple[Engine, dict[str, AnyArray]]:
        arrays, shape = dict(given), tuple(given["Y"].shape)
        if given.keys().isdisjoint((*MATRICES, *TERMS)):
            return self.usual(shape), arrays
        require_compatible(given)
        matrix = parts_of(sized_for(self._polyhedron, shape)).matrix
        terms = _take_terms(arrays, matrix.n)
        return self._reuse(*self._take_matrix(arrays, matrix, xp), terms), arrays

    def _take_matrix(
        self, given: dict[str, AnyArray], matrix: Matrix, xp: Any
    ) -> tuple[str, Matrix]:
        """Return the kind of the call's matrix and its pattern.

        "entries" stays in `given` if the points need them.
        """
        if not (kind := "A" if "A" in given else "entries" if "entries" in given else ""):
            return kind, matrix
        own = given.pop(kind)
        leading = joint_leading_shape(
            kind, own.shape, ending_of(kind, matrix), given["Y"].shape[:-1]
        )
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
        """Return the places that some point's matrix uses, and the values there."""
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

    def _reuse(self, kind: str, matrix: Matrix, terms: Terms) -> Engine:
        Q = terms.shared_metric
        engine, metric = self._kept.get(key := (kind, terms.carried, Q is None), (None, None))
        is_other_metric = Q is not None and metric and not metric.is_of(Q)
        if not engine or is_other_metric or not matrix.equals(engine.model.matrix):
            is_pattern = kind in MATRICES and len(matrix.values) > 0
            engine, _ = self._kept[key] = self._make(matrix, is_pattern, terms)
        return engine

    def _make(self, matrix: Matrix, is_pattern: bool, terms: Terms) -> tuple[Engine, Metric | None]:
        bounds = parts_of(sized_for(self._polyhedron, (matrix.n,))).bounds
        weights, metric = (
            (None, None) if terms.carried & {*NORMS} else (self._weights, self._metric)
        )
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
        describe = functools.partial(Model, matrix, bounds, weights, is_pattern, terms.carried)
        plain = functools.partial(
            PlainEngine, precision=self._precision, launch_plans=self._launch_plans
        )
        model = describe()
        if not metric or not (len(metric.couplings.values) or metric.diagonal.min() == 0):
            return plain(model), metric

        def general() -> Engine:
            if "cost" in terms.carried or not metric.split:
                return plain(describe(metric))
            return LiftedEngine(Lifting(model, metric, plain))

        if dense.suits(model, metric):
            return dense.DenseEngine(model, metric, general), metric
        return general(), metric


def is_lifted(shape: tuple[int, ...]) -> bool:
    """Tell whether a call's dense metric is set up on the host, as a projector's is."""
    return len(shape) == 2 and shape[1] > MOST_CARRIED_VARIABLES


def _take_terms(given: dict[str, AnyArray], n: int) -> Terms:
    """Leave in `given` the terms that the batch carries, in the form that it wants."""
    shared = None
    if (Q := given.pop("metric", None)) is not None:
        joint_leading_shape("metric", Q.shape, (n, n), given["Y"].shape[:-1])
        if sp.issparse(Q) or is_lifted(Q.shape):
            shared = to_matrix(Q, "metric")
        else:
            given["metric"] = Q.reshape(*Q.shape[:-2], n * n)
    return Terms(frozenset(given.keys() & TERMS), shared)


def _broadcast_points(given: dict[str, AnyArray], leading: tuple[int, ...], xp: Any) -> None:
    """Broadcast Y, since an argument that the batch does not carry may still add axes to it."""
    given["Y"] = xp.broadcast_to(given["Y"], (*leading, *given["Y"].shape[-1:]))
