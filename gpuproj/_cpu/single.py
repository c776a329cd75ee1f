"""Repeated calls on one point of a small polyhedron, where Python's overhead is most of the time.

The steps are those of `Host`, certificate included, on buffers that are made once. Whatever is out
of the ordinary is declined, and takes the usual way.
"""

import math
import threading

import numpy as np

from gpuproj import _native
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.call import FIRST_AIM, Call
from gpuproj._call.result import Result
from gpuproj._call.stats import Span, Stage, Stats, Timeline
from gpuproj._cpu.host import Plan
from gpuproj._cpu.lanes import NARROW_KERNELS
from gpuproj._cpu.routes.disjoint_rows import DisjointRowsRoute
from gpuproj._cpu.routes.general import GeneralRoute
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import FINISHED, Arrays, Work
from gpuproj._prepare.reduction import Model

MOST_ENTRIES = 20_000
MOST_WORK = 5e5  # about what the usual way costs in overhead, twice over


class SinglePoint:
    def __init__(self, model: Model, plan: Plan, tol: float) -> None:
        self._model, (self._reduction, self._route), self._tol = model, plan, tol
        rows = self._reduction.rows
        shared = np.ones(1), np.zeros(1, np.int8), np.zeros((1, 4), np.int32)

        def buffers(m: int, n: int, bounds: AnyArray) -> Arrays:
            y, x = np.zeros((2, 1, n))
            return Arrays(y, bounds, shared[0], x, np.zeros((1, m)), *shared[1:])

        self._own = buffers(model.matrix.m, model.matrix.n, model.bounds)
        self._arrays = buffers(rows.matrix.m, rows.matrix.n, rows.bounds)
        self._given, self._reduced = self._own.on(model.problem), self._arrays.on(rows.problem)
        tightened = self._own._replace(bounds=self._reduction.tightened_bounds)
        self._tightened = tightened.on(model.problem)
        inner = getattr(self._route, "inner", None)
        self._finisher = inner.new_finisher() if isinstance(inner, GeneralRoute) else None
        self._stages = np.array([Stage.FINISHER], np.int8)
        self._lock = threading.Lock()
        self._declined = 0

    def project(self, y: Floats, start: AnyArray) -> Result | None:
        """`y` is a float64 array of shape (n,) or (1, n)."""
        shape = (*y.shape[:-1], self._model.matrix.m)
        if start is not None and not (
            type(start) is np.ndarray and start.shape == shape and start.dtype.kind == "f"
        ):
            return None
        # Points that keep proving too hard for this way should not keep paying for the attempt.
        self._declined -= self._declined > 0
        if self._declined > 16 or not self._lock.acquire(blocking=False):
            return None
        try:
            result = self._project(y, start, shape)
        finally:
            self._lock.release()
        self._declined += 16 * (result is None)
        return result

    def _project(self, y: Floats, start: Floats | None, shape: tuple[int, ...]) -> Result | None:
        timeline, own, model, reduction = Timeline(), self._own, self._model, self._reduction
        size = np.maximum.reduce(np.abs(y), None)
        if not 1e-300 < size < math.inf:
            return None
        own.y[...], own.size[0], own.outcome[0] = y, size, 0
        own.counters.fill(0)
        if start is not None:
            own.multipliers[...] = start
        reduction.mapping.reduce(self._given, self._reduced)
        problem = reduction.rows.problem
        sizes = np.empty((1, problem.block_count))
        _native.measure_blocks(problem, self._reduced, 1e3, sizes)
        _native.drop_absurd_starts(problem, self._reduced, sizes)
        self._solve(timeline)
        error = np.empty(1)
        if own.outcome[0] == FINISHED:
            reduction.mapping.restore(model.problem, self._tightened, self._reduced)
            NARROW_KERNELS.kkt_errors(model.problem, self._given, model.inverse_weights, error)
        if own.outcome[0] != FINISHED or not error[0] <= self._tol:
            own.multipliers[0] = 0
            return None
        pick = 0 if y.ndim == 1 else slice(None)
        stages = self._stages.reshape(shape[:-1]).copy()
        timeline.spans.append(Span("total", "call", 0, timeline.now()))
        return Result(
            own.x[pick].copy(),
            own.multipliers[pick].copy(),
            np.zeros(shape[:-1], np.int8),
            error.reshape(shape[:-1]),
            np.zeros(shape),
            Stats("cpu", self._route.name, own.counters[pick].copy(), stages, timeline.spans),
        )

    def _solve(self, timeline: Timeline) -> None:
        stop, tolerance = _native.Stop(math.inf), FIRST_AIM * self._tol
        if self._finisher is not None:
            # With no start given, the buffer still holds the last answer.
            self._finisher.run(self._reduced, tolerance, MOST_WORK, stop)
        elif self._route.name == DisjointRowsRoute.name:
            # This kernel takes less time than the route's bookkeeping would.
            _native.solve_disjoint_rows(self._reduction.rows.problem, self._reduced, stop)
            self._stages[0] = Stage.DISJOINT_ROWS.value
        else:
            self._stages[0] = 0
            call = Call(self._tol, stop, timeline)
            work = Work(self._arrays, self._reduced, self._stages, tolerance, call, False, 0)
            self._route.solve(work, Memory())
